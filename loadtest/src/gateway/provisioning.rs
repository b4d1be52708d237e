//! The devices that the gateway knows, their profiles, and the text form of a device list.

use std::collections::BTreeMap;
use std::iter::Peekable;

use burstline_directip::{Imei, ImeiError, MAX_MT_PAYLOAD};

use super::{Destination, DestinationError, Destinations};

/// The most characters of an invalid word that an error quotes.
const QUOTED: usize = 40;

/// The gateway's settings for one device.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Profile {
    /// Whether its MO messages are sent again until the server confirms them. Default yes.
    pub confirm: bool,
    /// Whether it may get ring alerts. Default yes; if not, a request for one gets status -8.
    pub ring_alerts: bool,
    /// Whether it is attached at the start. Default yes; if not, a request for a ring alert gets
    /// status -9 until the device registers or a location update arrives.
    pub attached: bool,
    /// The longest payload that its modem takes. Default 1,890. A longer one from a DirectIP client
    /// is queued, and then blocks the queue: each session ends with status 1.
    pub max_mt_payload: usize,
    /// Where its sessions go. Default: to the server.
    pub destinations: Destinations,
}

impl Default for Profile {
    fn default() -> Self {
        Self {
            confirm: true,
            ring_alerts: true,
            attached: true,
            max_mt_payload: MAX_MT_PAYLOAD,
            destinations: Destinations::default(),
        }
    }
}

/// The devices that a gateway serves. By default every IMEI, with the default [`Profile`].
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Provisioning {
    /// Devices with a profile of their own.
    pub listed: BTreeMap<Imei, Profile>,
    /// The profile of every other IMEI. With `None` they are unknown: status -2.
    pub others: Option<Profile>,
}

impl Default for Provisioning {
    fn default() -> Self {
        Self::everyone(Profile::default())
    }
}

/// Why text is not a list of devices.
#[derive(Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum ListError {
    /// This line, counted from 1, does not start with an IMEI.
    #[error("line {0}: {1}")]
    Imei(usize, ImeiError),
    /// This line has this unknown or invalid option after its IMEI.
    #[error(
        "line {0}: {1:?} is no option; use no-confirm, no-ring, detached, to=DESTINATION or \
         max-mt=BYTES (1 to {MAX_MT_PAYLOAD})"
    )]
    Option(usize, String),
    /// This line's destinations are malformed or too many.
    #[error("line {0}: {1}")]
    Destination(usize, DestinationError),
    /// This line names a device again.
    #[error("line {0}: {1} is listed twice; keep one line")]
    Repeated(usize, Imei),
    /// No line names a device.
    #[error("no device is listed; give one IMEI a line")]
    Empty,
}

impl Provisioning {
    /// Provisions every well-formed IMEI, all with this profile.
    pub fn everyone(profile: Profile) -> Self {
        Self { listed: BTreeMap::new(), others: Some(profile) }
    }

    /// Provisions only the devices of a list in UTF-8 or UTF-16. A line has an IMEI and any options
    /// that change `base` for it; `#` starts a comment. The IMEI may have dashes, spaces and
    /// quotes, and a heading may come before the first one.
    pub fn from_list(list: &[u8], base: Profile) -> Result<Self, ListError> {
        let mut listed = BTreeMap::new();
        for (number, line) in (1..).zip(decode(list).replace("\r\n", "\n").split(['\n', '\r'])) {
            let line = line.split_once('#').map_or(line, |(before, _)| before);
            let words = line.split([' ', '\t', ',', ';', '"']).filter(|word| !word.is_empty());
            let mut words = words.peekable();
            if words.peek().is_none() || (listed.is_empty() && is_heading(line)) {
                continue;
            }
            let imei = take_imei(&mut words).map_err(|cause| ListError::Imei(number, cause))?;
            let profile = with_options(base.clone(), words, number)?;
            if listed.insert(imei, profile).is_some() {
                return Err(ListError::Repeated(number, imei));
            }
        }
        if listed.is_empty() { Err(ListError::Empty) } else { Ok(Self { listed, others: None }) }
    }

    /// The device's profile, if it is provisioned.
    pub fn profile(&self, imei: Imei) -> Option<&Profile> {
        self.listed.get(&imei).or(self.others.as_ref())
    }

    /// Every destination of every profile.
    pub fn destinations(&self) -> impl Iterator<Item = &Destination> {
        self.listed.values().chain(&self.others).flat_map(|profile| profile.destinations.iter())
    }
}

/// Whether a line is a heading. A line with a digit never is, so that a mistyped IMEI is not
/// skipped.
fn is_heading(line: &str) -> bool {
    line.to_ascii_uppercase().contains("IMEI") && !line.contains(|c: char| c.is_ascii_digit())
}

/// Joins the groups of digits at the start of a line. No option starts with a digit.
fn take_imei<'a>(words: &mut Peekable<impl Iterator<Item = &'a str>>) -> Result<Imei, ImeiError> {
    let mut digits = words.next().unwrap_or_default().replace('-', "");
    while digits.len() < Imei::LEN
        && let Some(group) = words.next_if(|word| word.starts_with(|c: char| c.is_ascii_digit()))
    {
        digits += &group.replace('-', "");
    }
    digits.parse()
}

fn with_options<'a>(
    mut profile: Profile,
    words: impl Iterator<Item = &'a str>,
    line: usize,
) -> Result<Profile, ListError> {
    let misdirected = |cause| ListError::Destination(line, cause);
    let mut destinations = Vec::new();
    for word in words {
        let unknown = || ListError::Option(line, word.chars().take(QUOTED).collect());
        match word.split_once('=') {
            None if word == "no-confirm" => profile.confirm = false,
            None if word == "no-ring" => profile.ring_alerts = false,
            None if word == "detached" => profile.attached = false,
            Some(("max-mt", bytes)) => {
                let bytes = bytes.parse().ok().filter(|n| (1..=MAX_MT_PAYLOAD).contains(n));
                profile.max_mt_payload = bytes.ok_or_else(unknown)?;
            }
            Some(("to", place)) => destinations.push(place.parse().map_err(misdirected)?),
            _ => return Err(unknown()),
        }
    }
    if !destinations.is_empty() {
        profile.destinations = Destinations::new(destinations).map_err(misdirected)?;
    }
    Ok(profile)
}

/// Decodes UTF-8 or UTF-16. Invalid text is replaced, because only comments need more than ASCII.
fn decode(bytes: &[u8]) -> String {
    let utf16 = |bytes: &[u8], unit: fn([u8; 2]) -> u16| {
        let units: Vec<_> = bytes.as_chunks().0.iter().copied().map(unit).collect();
        String::from_utf16_lossy(&units)
    };
    match bytes {
        [0xff, 0xfe, rest @ ..] => utf16(rest, u16::from_le_bytes),
        [0xfe, 0xff, rest @ ..] => utf16(rest, u16::from_be_bytes),
        [0xef, 0xbb, 0xbf, rest @ ..] | rest => String::from_utf8_lossy(rest).into_owned(),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn read(list: impl AsRef<[u8]>) -> Result<Provisioning, ListError> {
        Provisioning::from_list(list.as_ref(), Profile::default())
    }

    #[test]
    fn a_list_reads_the_same_in_every_encoding_and_line_end() {
        let text = "# Bojen, Süd\n300234010000010\n\n300234010000020, no-ring max-mt=270 # old\n";
        let list = read(text).unwrap();
        let profile = |imei: &str| list.profile(imei.parse().unwrap()).cloned();
        assert_eq!(profile("300234010000010"), Some(Profile::default()));
        let old = Profile { ring_alerts: false, max_mt_payload: 270, ..Profile::default() };
        assert_eq!(profile("300234010000020"), Some(old));
        assert_eq!(profile("300234010000030"), None);

        let marked = format!("\u{feff}{}", text.replace('\n', "\r\n"));
        for bytes in [
            marked.encode_utf16().flat_map(u16::to_le_bytes).collect(),
            marked.encode_utf16().flat_map(u16::to_be_bytes).collect(),
            marked.clone().into_bytes(),
            text.replace('\n', "\r").chars().map(|latin1| latin1 as u8).collect(),
        ] {
            assert_eq!(read(bytes).as_ref(), Ok(&list));
        }
    }

    #[test]
    fn a_list_may_have_a_heading_and_imeis_in_groups() {
        let plain = read("300234010000010\n300234010000020 no-ring").unwrap();
        for text in [
            "IMEI\n30023401-000001-0\n30023401-000002-0 no-ring",
            "# Buoys\nDevice imei,Options\n300234 010000 010,\n300234 010000 020,no-ring",
            "\"IMEI\";\"Options\"\n\"300234010000010\";\"\"\n\"300234010000020\";\"no-ring\"",
        ] {
            assert_eq!(read(text).as_ref(), Ok(&plain), "{text}");
        }
        assert_eq!(read("IMEI"), Err(ListError::Empty));
        assert!(matches!(read("IMEI 300234010000010"), Err(ListError::Imei(1, _))));
        assert!(matches!(read("300234010000010\nIMEI"), Err(ListError::Imei(2, _))));
    }

    #[test]
    fn a_bad_list_names_the_line() {
        assert_eq!(read("\r\n3002"), Err(ListError::Imei(2, ImeiError::Length(4))));
        assert_eq!(read("300234010000010 max-mt=0"), Err(ListError::Option(1, "max-mt=0".into())));
        let misdirected = |cause| Err(ListError::Destination(1, cause));
        assert_eq!(read("300234010000010 to=mail:nobody"), misdirected(DestinationError::Form));
        let six = format!("300234010000010{}", " to=server".repeat(6));
        assert_eq!(read(six), misdirected(DestinationError::Count));
        let twice = read("300234010000010\n300234010000010");
        assert!(matches!(twice, Err(ListError::Repeated(2, _))));
        assert_eq!(read("# nobody"), Err(ListError::Empty));
    }
}
