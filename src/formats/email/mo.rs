//! Reads an MO message from a mail, in each of its three forms: attached, inline binary, and inline
//! text.

use burstline_core::event::{Id, Location, Position, Problem, Session};
use burstline_core::time::Time;
use burstline_directip::{Imei, MoHeader, MoMessage, SessionStatus};
use jiff::fmt::strtime;
use jiff::tz::TimeZone;
use mail_parser::decoders::base64::base64_decode;

use super::body::{self, Body};
use super::message::Mo;
use super::mime::MailParts;
use super::{Attachment, Error};

pub(super) const SUBJECT: &str = "SBD Msg From Unit";
pub(super) const MOMSN: &str = "MOMSN";
const MTMSN: &str = "MTMSN";
pub(super) const TIME: &str = "Time of Session (UTC)";
const STATUS: &str = "Session Status";
const SIZE: &str = "Message Size (bytes)";
const LOCATION: &str = "Unit Location";
const CEP: &str = "CEPradius";
const LABELS: [&str; 7] = [MOMSN, MTMSN, TIME, STATUS, SIZE, LOCATION, CEP];

/// Each label, and how many words after it must be on its line.
const FIELDS: [(&str, usize); 10] = [
    (SUBJECT, 1),
    (MOMSN, 1),
    (MTMSN, 1),
    (TIME, 5),
    (STATUS, 1),
    (SIZE, 1),
    (LOCATION, 1),
    ("Lat", 2),
    ("Long", 1),
    (CEP, 1),
];

/// The length from which a word is taken as a line of Base64, and not as a word of a footer.
const BASE64_LINE: usize = 60;

impl Mo {
    pub(super) fn read(mail_parts: &MailParts) -> Result<Self, Error> {
        let body = Body::new(&mail_parts.text);
        // Rejoining can go wrong if a person's remark has a label in it. The original lines may
        // still be readable then.
        Self::read_body(mail_parts, &body.rejoined(&FIELDS))
            .or_else(|why| Self::read_body(mail_parts, &body).map_err(|_| why))
    }

    /// Fails if the mail describes a session with a payload, and does not hold that payload.
    pub(super) fn check_payload(&self, mail_parts: &MailParts) -> Result<(), Error> {
        if mail_parts.attachment.is_some() || self.session.momsn.is_none() {
            return Ok(());
        }
        let size = Body::new(&mail_parts.text).rejoined(&FIELDS).number(SIZE).unwrap_or(None);
        let has_failed =
            self.session.status.is_some_and(|status| !SessionStatus::from(status).is_success());
        match size {
            _ if size == Some(self.payload.len()) => Ok(()),
            _ if mail_parts.is_reply_or_forward() => Err(Error::Quotation),
            Some(size) if self.payload.is_empty() && !has_failed => Err(Error::NoPayload(size)),
            _ => Ok(()),
        }
    }

    fn read_body(mail_parts: &MailParts, body: &Body) -> Result<Self, Error> {
        let subject = Body::new(&mail_parts.subject);
        // A device's own text may contain one of the labels, so one is not enough.
        let is_described = LABELS.iter().filter_map(|label| body.value(label)).count() > 1;
        let stated = subject.value(SUBJECT);
        if !is_described && stated.is_none() {
            return Err(Error::Unrelated);
        }
        if mail_parts.is_damaged && mail_parts.attachment.is_none() {
            return Err(Error::Damaged);
        }
        let imei = stated
            .into_iter()
            .chain(body.value(SUBJECT))
            .find_map(|stated| body::first_word(stated).parse().ok())
            .or_else(|| Some(Attachment::named(&mail_parts.attachment.as_ref()?.0)?.imei))
            .ok_or(Error::NoImei)?;
        if is_described || mail_parts.attachment.is_some() {
            Self::described(imei, body, mail_parts)
        } else {
            Self::inline_text(imei, mail_parts)
        }
    }

    fn described(imei: Imei, body: &Body, mail_parts: &MailParts) -> Result<Self, Error> {
        let momsn = body.number(MOMSN)?.ok_or(Error::Missing(MOMSN))?;
        let time = body.value(TIME).ok_or(Error::Missing(TIME))?;
        let seconds = session_time(time).ok_or_else(|| body::unreadable(TIME, time))?;
        let status = body.value(STATUS).map(|value| {
            let digits = value.split(|c: char| !c.is_ascii_digit()).next().unwrap_or_default();
            digits.parse::<u8>().map_err(|_| body::unreadable(STATUS, value))
        });
        let (status, size) = (status.transpose()?, body.number::<usize>(SIZE)?);
        let mtmsn = body.number(MTMSN)?.unwrap_or(0);
        let payload = match &mail_parts.attachment {
            Some((_, content)) => content.clone(),
            None => inline_binary(body.below(&LABELS), size.unwrap_or(0)),
        };

        let mut warnings = Vec::new();
        if let Some(size) = size.filter(|size| *size != payload.len()) {
            let message = format!("the mail states {size} bytes, and holds {}", payload.len());
            warnings.push(Problem::new("size_mismatch", message));
        }
        if let Some(unknown) = status.map(SessionStatus::from).filter(|status| !status.is_known()) {
            warnings.push(Problem::new("unknown_status", unknown));
        }
        let location = location(body).unwrap_or_else(|problem| {
            warnings.push(problem);
            None
        });

        let id = match status.map(SessionStatus::from) {
            Some(status) => {
                let header = MoHeader { cdr: 0, imei, status, momsn, mtmsn, time: seconds };
                Id::of_message(&MoMessage { header, location: None, payload: Some(&payload) })
            }
            None => {
                let (momsn, seconds) = (momsn.to_be_bytes(), seconds.to_be_bytes());
                Id::hash(&[b"no status", imei.as_bytes(), &momsn, &seconds, &payload])
            }
        };
        let time = Some(Time::from_seconds(seconds));
        let session = Session { cdr: None, status, momsn: Some(momsn), mtmsn: Some(mtmsn), time };
        Ok(Self { id, imei, time, session, location, payload, warnings })
    }

    fn inline_text(imei: Imei, mail_parts: &MailParts) -> Result<Self, Error> {
        if mail_parts.is_reply_or_forward() {
            return Err(Error::QuotedText);
        }
        let payload = mail_parts.text.trim_end_matches('\n').as_bytes().to_vec();
        let replaced = "inline text has `^` in place of each byte that is not printable, so bytes \
                        may have been replaced; have the device provisioned for another form";
        let warning = payload.contains(&b'^').then(|| Problem::new("bytes_replaced", replaced));
        let date = mail_parts.date.map(|date| date.to_string());
        let mail_id = mail_parts.message_id.as_ref().or(date.as_ref()).map_or("", String::as_str);
        Ok(Self {
            id: Id::hash(&[b"text", imei.as_bytes(), mail_id.as_bytes(), b"\n", &payload]),
            imei,
            time: mail_parts.date,
            session: Session { mtmsn: Some(0), ..Session::default() },
            location: None,
            payload,
            warnings: warning.into_iter().collect(),
        })
    }
}

/// Parses a time such as `Wed Mar 4 06:07:08 2026`, and ignores the day of the week.
fn session_time(text: &str) -> Option<u32> {
    let words: Vec<&str> = text.split(' ').skip(1).take(4).collect();
    let time = strtime::parse("%b %d %H:%M:%S %Y", words.join(" ")).ok()?.to_datetime().ok()?;
    TimeZone::UTC.to_timestamp(time).ok()?.as_second().try_into().ok()
}

/// The Base64 at the start of `lines`. A blank line ends it once it is as long as stated, so that
/// a footer is not taken for more of it.
fn inline_binary(lines: &[String], size: usize) -> Vec<u8> {
    let is_base64 = |byte: u8| byte.is_ascii_alphanumeric() || b"+/=".contains(&byte);
    let mut encoded = String::new();
    // A mail program may have joined some of the lines with spaces.
    let lines = lines.iter().flat_map(|line| {
        let is_joined = line.find(' ').is_some_and(|end| end >= BASE64_LINE);
        line.splitn(if is_joined { usize::MAX } else { 1 }, ' ')
    });
    for line in lines.take_while(|line| size > 0 && line.bytes().all(is_base64)) {
        if encoded.ends_with('=') || (line.is_empty() && encoded.len() / 4 * 3 >= size) {
            break;
        }
        encoded.push_str(line);
    }
    base64_decode(encoded.as_bytes()).unwrap_or_default()
}

fn location(body: &Body) -> Result<Option<Location>, Problem> {
    let Some(line) = body.value(LOCATION) else { return Ok(None) };
    let degrees = |label| Body::new(line).number::<f64>(label).ok().flatten();
    let read = || {
        let at = Position { latitude: degrees("Lat")?, longitude: degrees("Long")? };
        Some((at, body.number::<u32>(CEP).ok()??)).filter(|(at, _)| at.is_on_earth())
    };
    match read() {
        Some((Position { latitude: 0.0, longitude: 0.0 }, 0)) => Ok(None),
        Some((Position { latitude, longitude }, cep_km)) => {
            Ok(Some(Location { latitude, longitude, cep_km }))
        }
        None => Err(Problem::new("bad_location", body::unreadable(LOCATION, line))),
    }
}
