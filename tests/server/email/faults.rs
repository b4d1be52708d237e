//! The mailbox against a scripted IMAP server, for what Dovecot cannot be made to do.

use std::collections::{BTreeMap, BTreeSet};
use std::io::{self, BufRead, BufReader, Write};
use std::net::{TcpListener, TcpStream};
use std::sync::{Arc, Mutex};
use std::thread;

use super::{GATEWAY, mail};
use crate::limits::limit;
use crate::rig::*;

#[derive(Clone, Copy, PartialEq)]
enum Fault {
    Nil,
    Refuse,
    HangUp,
}

#[derive(Default)]
struct Folder {
    mails: BTreeMap<u32, String>,
    marked: BTreeSet<u32>,
    /// What happens when the mail of this UID is fetched.
    faults: BTreeMap<u32, Fault>,
    /// The UID of each mail that was sent.
    sent: Vec<u32>,
}

impl Folder {
    fn answer(&mut self, command: &str, out: &mut TcpStream) -> io::Result<&'static str> {
        match command.split(' ').collect::<Vec<_>>()[..] {
            ["CAPABILITY"] => write!(out, "* CAPABILITY IMAP4rev1\r\n")?,
            ["SELECT", ..] => {
                let next = self.mails.keys().last().unwrap() + 1;
                write!(out, "* OK [UIDVALIDITY 1] .\r\n* OK [UIDNEXT {next}] .\r\n")?;
            }
            ["UID", "SEARCH", "UID", set, ..] => {
                let uids = self.uids(set);
                if uids.last().is_some_and(|last| last - uids[0] > 100_000) {
                    return Ok("NO that takes too long");
                }
                let unmarked = uids.iter().filter(|uid| !self.marked.contains(uid));
                let list: String = unmarked.map(|uid| format!(" {uid}")).collect();
                write!(out, "* SEARCH{list}\r\n")?;
            }
            ["UID", "FETCH", set, ..] => {
                for uid in self.uids(set) {
                    let (mail, start) =
                        (&self.mails[&uid], format!("* 1 FETCH (UID {uid} BODY[]<0>"));
                    match self.faults.get(&uid) {
                        Some(Fault::Nil) => write!(out, "{start} NIL)\r\n")?,
                        Some(Fault::Refuse) => return Ok("NO it cannot be read"),
                        Some(Fault::HangUp) => return Err(io::ErrorKind::ConnectionAborted.into()),
                        None => {
                            write!(out, "{start} {{{}}}\r\n{mail})\r\n", mail.len())?;
                            self.sent.push(uid);
                        }
                    }
                }
            }
            ["UID", "STORE", set, ..] => self.marked.extend(self.uids(set)),
            _ => {}
        }
        Ok("OK done")
    }

    fn uids(&self, set: &str) -> Vec<u32> {
        let ranges = set.split(',').map(|part| {
            let (start, end) = part.split_once(':').unwrap_or((part, part));
            start.parse::<u32>().unwrap()..=end.parse().unwrap_or(u32::MAX)
        });
        ranges.flat_map(|range| self.mails.range(range).map(|(uid, _)| *uid)).collect()
    }
}

fn converse(mut stream: TcpStream, folder: &Mutex<Folder>) -> io::Result<()> {
    stream.set_nodelay(true)?;
    stream.write_all(b"* OK ready\r\n")?;
    for line in BufReader::new(stream.try_clone()?).lines() {
        let line = line?;
        let (tag, command) = line.split_once(' ').unwrap();
        let status = folder.lock().unwrap().answer(command, &mut stream)?;
        write!(stream, "{tag} {status}\r\n")?;
    }
    Ok(())
}

/// Serves `folder`, and returns a site that reads it.
fn site_for(folder: &Arc<Mutex<Folder>>) -> Site {
    let (listener, folder) = (TcpListener::bind("127.0.0.1:0").unwrap(), folder.clone());
    let address = listener.local_addr().unwrap();
    thread::spawn(move || {
        listener.incoming().flatten().for_each(|stream| _ = converse(stream, &folder))
    });
    Site::new(&format!(
        "[email.imap]\nurl = 'imap://u:p@{address}'\nallow = ['{GATEWAY}']\n{ONE_CUSTOMER}"
    ))
}

#[test]
fn a_mail_that_the_server_does_not_give_holds_up_no_other_and_is_tried_again() {
    for fault in [Fault::Nil, Fault::Refuse, Fault::HangUp] {
        // The mails lie far apart, as in a large folder. The first is a stranger's.
        let mut mails = BTreeMap::from([(1, mail(1, 0, "").replace(GATEWAY, "a@other.test"))]);
        mails.extend((1..=5).map(|n| (1_000_000 + u32::from(n), mail(1, n, &n.to_string()))));
        let faults = BTreeMap::from([(1_000_003, fault)]);
        let folder = Arc::new(Mutex::new(Folder { mails, faults, ..Folder::default() }));
        let await_marks = |count| {
            eventually("the marks", || {
                (folder.lock().unwrap().marked.len() == count).then_some(())
            });
        };
        let site = site_for(&folder);
        let mut server = site.serve();
        await_marks(4);
        assert!(server.await_log("cannot fetch a mail").contains("1000003"));
        assert!(server.get("/v1/status")["mailbox"]["mails"]["unreadable"].as_u64() > Some(0));

        folder.lock().unwrap().faults.clear();
        await_marks(5);
        assert_eq!(site.events(5).iter().map(text_of).collect::<String>(), "12453");
        assert_eq!(folder.lock().unwrap().sent.len(), 6, "each mail is downloaded once");
    }
}

#[test]
fn reading_waits_once_the_server_fails_to_give_more_mails_than_the_limit() {
    let most = limit("Mails that the IMAP server fails to give") as u32;
    let from_a_stranger = mail(1, 0, "").replace(GATEWAY, "a@other.test");
    // The failing mails are followed by a good one. It is in a later search, and so a later fetch.
    let folder_with = |failing| {
        let mut mails: BTreeMap<_, _> =
            (1..=failing).map(|uid| (uid, from_a_stranger.clone())).collect();
        let faults = mails.keys().map(|uid| (*uid, Fault::Nil)).collect();
        mails.insert(1_000_000, mail(1, 1, "good"));
        Arc::new(Mutex::new(Folder { mails, faults, ..Folder::default() }))
    };
    let site = site_for(&folder_with(most));
    let _server = site.serve();
    assert_eq!(text_of(&site.events(1)[0]), "good");

    let folder = folder_with(most + 1);
    let site = site_for(&folder);
    let server = site.serve();
    eventually("the mailbox to disconnect", || {
        let mailbox = server.get("/v1/status")["mailbox"].take();
        let has_failed = mailbox["mails"]["unreadable"].as_u64() > Some(most.into());
        (has_failed && mailbox["connected"] == false).then_some(())
    });
    assert!(folder.lock().unwrap().sent.is_empty());

    folder.lock().unwrap().faults.remove(&(most + 1));
    assert_eq!(text_of(&site.events(1)[0]), "good");
}
