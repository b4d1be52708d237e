//! One item of an import, and the journal entries that it makes.

use base64::prelude::{BASE64_STANDARD, Engine};
use burstline_core::event::{Id, Source};
use burstline_core::time::Time;
use burstline_directip::{Imei, MAX_MO_PAYLOAD, MoFrame, REVISION, frame_len};
use serde::{Deserialize, Deserializer, Serialize, Serializer};
use utoipa::ToSchema;

use super::kinds;
use crate::formats::email;
use crate::formats::email::{Attachment, Mail};
use crate::storage::journal::{Header, Kind};

/// One e-mail, one DirectIP frame, or one saved attachment.
#[derive(Debug, Default, Serialize, Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
#[schema(as = ImportItem)]
pub struct Item {
    /// The name of its file, without the folder. A saved attachment needs it.
    #[serde(default)]
    pub name: String,
    /// When the file was last modified. It is used as the session's time if the content has none.
    pub modified: Option<Time>,
    /// The device, if this is a bare payload whose name ends in `.sbd` or `.bin` and has no IMEI.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    #[schema(value_type = Option<String>)]
    pub imei: Option<Imei>,
    /// The content, in Base64.
    #[serde(serialize_with = "to_base64", deserialize_with = "from_base64")]
    #[schema(value_type = String)]
    pub content: Vec<u8>,
}

/// The result of importing one item. An e-mail may hold several messages as forwarded attachments.
#[derive(Debug, Default, Serialize, Deserialize, ToSchema)]
#[schema(as = ImportOutcome)]
pub struct Outcome {
    pub added: u32,
    /// The number of messages that the server already had.
    pub known: u32,
    /// The reason for each valid e-mail or file that was skipped because it is not an MO message.
    pub skipped: Vec<String>,
    pub errors: Vec<String>,
}

/// The reason why an item is not an MO message.
#[derive(Debug, thiserror::Error)]
pub enum Flaw {
    #[error("it is empty")]
    Empty,
    #[error("it is no e-mail, mbox or DirectIP frame, and is not named IMEI_MOMSN.sbd")]
    Unknown,
    #[error(
        "it is no e-mail or DirectIP frame, and is not named IMEI_MOMSN.sbd; if it is a bare \
         payload, name its device with `--imei`"
    )]
    NoDevice,
    #[error("it is {0}; {1}")]
    Container(&'static str, &'static str),
    #[error("it is an empty mail folder, or a file that another program keeps for itself")]
    Bookkeeping,
    #[error("it holds several frames, but is named or sent as one message; rename or split it")]
    SeveralFrames,
    #[error("it has {0} bytes, and a payload has at most {MAX_MO_PAYLOAD}")]
    LongPayload(usize),
    #[error("it is no MO frame: {0}")]
    Frame(burstline_directip::Error),
    #[error(transparent)]
    Mail(email::Error),
    #[error("the mail is a disposition notice")]
    Notice,
}

impl Flaw {
    /// Whether such an item is normal in a mailbox, and so is not an error.
    pub fn is_harmless(&self) -> bool {
        use email::Error::{Quotation, Unrelated};
        matches!(self, Self::Notice | Self::Bookkeeping | Self::Mail(Unrelated | Quotation))
    }
}

impl Item {
    /// Makes the journal entries. Each counts as received at the time of its session, so that it
    /// has its true date in the history.
    pub fn entries(&self, now: Time) -> Vec<Result<(Header, Vec<u8>), Flaw>> {
        let header = |source, id, imei: Imei, time: Option<Time>| {
            let received_at = time.or(self.modified).map_or(now, |time| time.min(now));
            Header { kind: Kind::Mo(imei), id, source, imported: true, peer: None, received_at }
        };
        let (content, frame) = (&self.content, MoFrame::parse(&self.content));
        let mail = |bytes: &[u8]| match Mail::parse(bytes) {
            Ok(Mail::Mo(mo)) => Ok((header(Source::Email, mo.id, mo.imei, mo.time), bytes.into())),
            Ok(Mail::Notice(_)) => Err(Flaw::Notice),
            Err(email::Error::NoMail) => Err(Flaw::Unknown),
            Err(why) => Err(Flaw::Mail(why)),
        };
        let named = Attachment::named(&self.name);
        let is_bare = named.is_none() && frame.is_err() && self.may_be_payload();
        let named = named
            .or_else(|| Some(Attachment::of_device(self.imei.filter(|_| is_bare)?, &self.name)));
        let entry = match (named, frame) {
            _ if self.is_bookkeeping() => Err(Flaw::Bookkeeping),
            _ if content.is_empty() => Err(Flaw::Empty),
            // Some servers name a whole frame as the gateway names an attachment.
            (named, Ok(frame))
                if named.as_ref().is_none_or(|named| named.imei == frame.message().header.imei) =>
            {
                let (id, session) = (Id::of_message(&frame.message()), frame.message().header);
                let time = Some(Time::from_seconds(session.time));
                let rest = frame_len(content).and_then(|len| content.get(len..));
                match MoFrame::parse(rest.unwrap_or_default()) {
                    Ok(_) => Err(Flaw::SeveralFrames),
                    Err(_) => Ok((header(Source::File, id, session.imei, time), content.clone())),
                }
            }
            (Some(_), _) if content.len() > MAX_MO_PAYLOAD => Err(Flaw::LongPayload(content.len())),
            (Some(named), _) => {
                let id = named.with(content).id;
                Ok((header(Source::File, id, named.imei, named.time), named.pack(content)))
            }
            (None, _) if is_bare => Err(Flaw::NoDevice),
            (None, Err(why)) if content[0] == REVISION => Err(Flaw::Frame(why)),
            (None, _) => match kinds::container(content) {
                Some((kind, fix)) => Err(Flaw::Container(kind, fix)),
                None => return email::unpack(content).iter().map(|bytes| mail(bytes)).collect(),
            },
        };
        vec![entry]
    }

    /// Whether it is a file that a mail program or a file manager keeps for itself.
    pub fn is_bookkeeping(&self) -> bool {
        kinds::is_bookkeeping(&self.name, &self.content)
    }

    fn may_be_payload(&self) -> bool {
        kinds::is_payload(&self.name)
            && self.content.len() <= MAX_MO_PAYLOAD
            && Mail::parse(&self.content) == Err(email::Error::NoMail)
    }
}

fn to_base64<S: Serializer>(bytes: &[u8], serializer: S) -> Result<S::Ok, S::Error> {
    serializer.serialize_str(&BASE64_STANDARD.encode(bytes))
}

fn from_base64<'de, D: Deserializer<'de>>(deserializer: D) -> Result<Vec<u8>, D::Error> {
    let mut text = String::deserialize(deserializer)?;
    text.retain(|character| !character.is_ascii_whitespace());
    BASE64_STANDARD.decode(text).map_err(|_| serde::de::Error::custom("it is not Base64"))
}
