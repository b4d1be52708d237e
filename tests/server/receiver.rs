//! A webhook's receiver: HTTP/1.1 with kept-alive connections, and answers that the test chooses.

use std::collections::BTreeMap;
use std::io::{self, BufRead, BufReader, Read, Write};
use std::net::{TcpListener, TcpStream};
use std::sync::Arc;
use std::thread;
use std::time::Instant;

use parking_lot::Mutex;
use rustls::{ServerConfig, ServerConnection, StreamOwned};
use serde_json::Value;

use crate::rig::*;

#[derive(Clone, Debug)]
pub struct Request {
    /// The method and the path.
    pub line: String,
    pub headers: BTreeMap<String, String>,
    pub body: String,
    pub connection: usize,
    pub time: Instant,
    /// Of the answer that it got.
    pub status: u16,
}

impl Request {
    /// The one event of the body, or those of its array.
    pub fn events(&self) -> Vec<Value> {
        match serde_json::from_str(&self.body).unwrap() {
            Value::Array(events) => events,
            event => vec![event],
        }
    }

    pub fn has(&self, payload: &str) -> bool {
        self.events().iter().any(|event| text_of(event) == payload)
    }
}

pub struct Answer {
    pub status: u16,
    /// Whole lines.
    pub headers: String,
    pub body: String,
}

impl From<u16> for Answer {
    fn from(status: u16) -> Self {
        Self { status, headers: String::new(), body: String::new() }
    }
}

type Judge = dyn Fn(&Request) -> Answer + Send + Sync;

pub struct Receiver {
    pub port: u16,
    answered: Arc<Mutex<Vec<Request>>>,
}

impl Receiver {
    pub fn start<A: Into<Answer>>(judge: impl Fn(&Request) -> A + Send + Sync + 'static) -> Self {
        Self::start_at(0, None, judge)
    }

    pub fn start_at<A: Into<Answer>>(
        port: u16,
        tls: Option<Arc<ServerConfig>>,
        judge: impl Fn(&Request) -> A + Send + Sync + 'static,
    ) -> Self {
        let listener = TcpListener::bind(("127.0.0.1", port)).unwrap();
        let receiver =
            Self { port: listener.local_addr().unwrap().port(), answered: Arc::default() };
        let (judge, answered) =
            (Arc::new(move |request: &Request| judge(request).into()), receiver.answered.clone());
        let accept = move |(number, socket): (usize, TcpStream)| {
            let (tls, judge, answered) = (tls.clone(), judge.clone(), answered.clone());
            thread::spawn(move || match tls.map(|tls| ServerConnection::new(tls).unwrap()) {
                Some(tls) => serve(StreamOwned::new(tls, socket), number, &*judge, &answered),
                None => serve(socket, number, &*judge, &answered),
            });
        };
        thread::spawn(move || listener.incoming().flatten().enumerate().for_each(accept));
        receiver
    }

    /// The keys of a sink that posts here.
    pub fn sink(&self, more: &str) -> String {
        webhook_at(self.port, more)
    }

    pub fn requests(&self) -> Vec<Request> {
        self.answered.lock().clone()
    }

    #[track_caller]
    pub fn await_requests(&self, count: usize) -> Vec<Request> {
        eventually("requests", || Some(self.requests()).filter(|all| all.len() >= count))
    }

    /// The events that it has answered with success, in that order.
    pub fn taken(&self) -> Vec<Value> {
        self.requests().iter().filter(|sent| sent.status < 300).flat_map(Request::events).collect()
    }

    #[track_caller]
    pub fn await_texts(&self, count: usize) -> Vec<String> {
        let taken = eventually("events", || Some(self.taken()).filter(|all| all.len() >= count));
        taken.iter().map(text_of).collect()
    }
}

pub fn webhook_at(port: u16, more: &str) -> String {
    format!("type = 'webhook'\nurl = 'http://127.0.0.1:{port}/sbd'\n{more}")
}

fn serve(
    stream: impl Read + Write,
    connection: usize,
    judge: &Judge,
    answered: &Mutex<Vec<Request>>,
) -> io::Result<()> {
    let mut stream = BufReader::new(stream);
    loop {
        let lines = stream.by_ref().lines().map_while(Result::ok);
        let head: Vec<_> = lines.take_while(|line| !line.is_empty()).collect();
        let Some((line, headers)) = head.split_first() else { return Ok(()) };
        let headers: BTreeMap<_, _> = headers
            .iter()
            .filter_map(|header| header.split_once(": "))
            .map(|(name, value)| (name.to_lowercase(), value.to_owned()))
            .collect();
        let mut body = vec![0; headers.get("content-length").map_or(0, |len| len.parse().unwrap())];
        stream.read_exact(&mut body)?;
        let request = Request {
            line: line.replace(" HTTP/1.1", ""),
            headers,
            body: String::from_utf8(body).unwrap(),
            connection,
            time: Instant::now(),
            status: 0,
        };
        let Answer { status, headers, body } = judge(&request);
        answered.lock().push(Request { status, ..request });
        let answer =
            format!("HTTP/1.1 {status} X\r\n{headers}Content-Length: {}\r\n\r\n{body}", body.len());
        stream.get_mut().write_all(answer.as_bytes())?;
    }
}
