//! The header of the PROXY protocol, versions 1 and 2, by which a load balancer names the real peer.

use std::net::SocketAddr;

use ppp::{PartialResult, v1, v2};

const V1_START: &[u8] = b"PROXY ";
const V1_LONGEST: usize = 107;
const V2_LONGEST: usize = 4096;

#[derive(Debug, PartialEq)]
pub enum Header {
    Incomplete,
    Invalid,
    /// A proxy that connects on its own behalf, as for a health check, names no source.
    Complete {
        len: usize,
        source: Option<SocketAddr>,
    },
}

pub fn parse(bytes: &[u8]) -> Header {
    if bytes.iter().zip(V1_START).all(|(byte, expected)| byte == expected) {
        return match bytes.iter().take(V1_LONGEST).position(|byte| *byte == b'\n') {
            Some(end) => parse_v1(&bytes[..=end]),
            None if bytes.len() < V1_LONGEST => Header::Incomplete,
            None => Header::Invalid,
        };
    }
    match v2::Header::try_from(bytes) {
        Ok(header) => {
            let source = match header.addresses {
                _ if header.command == v2::Command::Local => None,
                v2::Addresses::IPv4(ends) => Some((ends.source_address, ends.source_port).into()),
                v2::Addresses::IPv6(ends) => Some((ends.source_address, ends.source_port).into()),
                v2::Addresses::Unspecified | v2::Addresses::Unix(_) => None,
            };
            Header::Complete { len: header.len(), source }
        }
        Err(error) if error.is_incomplete() && bytes.len() < V2_LONGEST => Header::Incomplete,
        Err(_) => Header::Invalid,
    }
}

fn parse_v1(line: &[u8]) -> Header {
    let source = match v1::Header::try_from(line).map(|header| header.addresses) {
        Ok(v1::Addresses::Tcp4(ends)) => Some((ends.source_address, ends.source_port).into()),
        Ok(v1::Addresses::Tcp6(ends)) => Some((ends.source_address, ends.source_port).into()),
        Ok(v1::Addresses::Unknown) => None,
        Err(_) => return Header::Invalid,
    };
    Header::Complete { len: line.len(), source }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_header_is_incomplete_until_its_last_byte() {
        let binary =
            [&b"\r\n\r\n\0\r\nQUIT\n\x21\x11\0\x0c"[..], &[192, 0, 2, 7, 10, 0, 0, 1, 0, 9, 0, 1]]
                .concat();
        for header in [&b"PROXY TCP4 192.0.2.7 10.0.0.1 9 1\r\n"[..], &binary] {
            assert!((1..header.len()).all(|len| parse(&header[..len]) == Header::Incomplete));
            let expected =
                Header::Complete { len: header.len(), source: "192.0.2.7:9".parse().ok() };
            assert_eq!(parse(&[header, b"\x01\xff\r\n"].concat()), expected);
        }
        for bad in [
            &b"\x01\x00\x04"[..],
            b"PROXY TCP4 x\r\n",
            b"PROXY \r\xc3\xa9\n",
            &[&b"PROXY "[..], &[b'1'; 200]].concat(),
        ] {
            assert_eq!(parse(bad), Header::Invalid);
        }
    }
}
