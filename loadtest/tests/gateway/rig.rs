//! The gateway's two peers: an MT client, and an MO server that a test controls step by step.

use std::io::{Read, Write};
use std::net::{Ipv4Addr, SocketAddr, TcpListener, TcpStream};
use std::time::Duration;

use burstline_directip::{
    Imei, MoConfirmation, MoFrame, MoHeader, MtConfirmation, MtMessage, PREAMBLE_LEN, frame_len,
};
use burstline_loadtest::gateway::{Simulator, SimulatorConfig};
use socket2::SockRef;

/// The time limit for any wait. Only a failing test reaches it.
pub(super) const PATIENCE: Duration = Duration::from_secs(30);

/// The IMEI of a fleet's first device.
pub(super) const IMEI: &str = "300234010000000";

pub(super) fn imei() -> Imei {
    IMEI.parse().unwrap()
}

pub(super) fn simulator() -> Simulator {
    Simulator::start(SimulatorConfig::default()).unwrap()
}

pub(super) fn request(id: u32, imei: Imei) -> Vec<u8> {
    let mut frame = Vec::new();
    MtMessage::new(id, imei, b"hello").encode(&mut frame).unwrap();
    frame
}

pub(super) fn dial(gateway: SocketAddr, bytes: &[u8]) -> TcpStream {
    let mut stream = TcpStream::connect(gateway).unwrap();
    stream.set_read_timeout(Some(PATIENCE)).unwrap();
    stream.write_all(bytes).unwrap();
    stream
}

pub(super) fn read_to_close(mut stream: TcpStream) -> Vec<u8> {
    let mut bytes = Vec::new();
    stream.read_to_end(&mut bytes).unwrap();
    bytes
}

pub(super) fn status(stream: TcpStream) -> i16 {
    MtConfirmation::parse(&read_to_close(stream)).unwrap().status.into()
}

pub(super) struct Server(TcpListener);

/// One MO message, and the connection that it came on.
pub(super) struct Delivery {
    pub header: MoHeader,
    pub payload: Vec<u8>,
    pub stream: TcpStream,
}

impl Server {
    pub(super) fn new() -> Self {
        let listener = TcpListener::bind((Ipv4Addr::LOCALHOST, 0)).unwrap();
        // It limits `accept` too, and connections inherit it.
        SockRef::from(&listener).set_read_timeout(Some(PATIENCE)).unwrap();
        Self(listener)
    }

    pub(super) fn address(&self) -> SocketAddr {
        self.0.local_addr().unwrap()
    }

    pub(super) fn receive(&self) -> Delivery {
        let (mut stream, _) = self.0.accept().unwrap();
        let mut frame = vec![0; PREAMBLE_LEN];
        stream.read_exact(&mut frame).unwrap();
        frame.resize(frame_len(&frame).unwrap(), 0);
        stream.read_exact(&mut frame[PREAMBLE_LEN..]).unwrap();
        let message = MoFrame::parse(&frame).unwrap().message();
        let payload = message.payload.unwrap_or_default().to_vec();
        Delivery { header: message.header, payload, stream }
    }
}

impl Delivery {
    pub(super) fn answer(mut self, confirmation: MoConfirmation) -> MoHeader {
        self.stream.write_all(&confirmation.to_bytes()).unwrap();
        self.header
    }

    pub(super) fn confirm(self) -> MoHeader {
        self.answer(MoConfirmation::Success)
    }
}
