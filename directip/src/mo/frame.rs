//! Reads an MO frame leniently.
//!
//! A rejected frame blocks the gateway's queue and loses a payload that somebody paid for. So a
//! frame is an error only if its structure is broken, or its sender or payload is in doubt. Every
//! other defect is an [`Anomaly`]. Parsing only records whether the frame has anomalies. Listing
//! them reads the frame again with the same [`Reader`], so the two cannot disagree.

use crate::{Anomaly, Element, Elements, Error, MAX_MO_PAYLOAD, MoHeader, MoLocation, MoMessage};

/// A parsed MO frame: its message and its anomalies.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct MoFrame<'a> {
    message: MoMessage<'a>,
    /// The frame's elements, if they hold an anomaly.
    irregular: Option<Elements<'a>>,
}

impl<'a> MoFrame<'a> {
    /// Parses the frame at the start of `bytes`. Its elements may come in any order.
    ///
    /// Fails if the frame is incomplete or of another revision, its lengths do not add up, its
    /// header is missing, short, repeated or has a malformed IMEI, or its payload is repeated.
    #[inline]
    pub fn parse(bytes: &'a [u8]) -> Result<Self, Error> {
        let elements = Elements::parse(bytes)?;
        let mut reader = Reader::default();
        let mut irregular = false;
        for element in elements.clone() {
            reader.read(element?, |_| irregular = true)?;
        }
        let message = MoMessage {
            header: reader.header.ok_or(Error::missing(Element::MO_HEADER))?,
            location: reader.location,
            payload: reader.payload,
        };
        Ok(Self { message, irregular: irregular.then_some(elements) })
    }

    /// The message in the frame.
    #[inline]
    pub fn message(&self) -> MoMessage<'a> {
        self.message
    }

    /// The frame's anomalies, in wire order. This does no work for a frame that has none.
    pub fn anomalies(&self) -> impl Iterator<Item = Anomaly<'a>> + use<'a> {
        let mut reader = Reader::default();
        let elements = self.irregular.clone().into_iter().flatten().map_while(Result::ok);
        elements.flat_map(move |element| {
            let mut found = [None; Reader::MAX_ANOMALIES];
            let mut count = 0;
            let outcome = reader.read(element, |anomaly| {
                found[count] = Some(anomaly);
                count += 1;
            });
            debug_assert!(outcome.is_ok(), "`parse` accepted this element");
            found.into_iter().flatten()
        })
    }
}

/// The parser's state: the values of the elements read so far.
#[derive(Default)]
struct Reader<'a> {
    header: Option<MoHeader>,
    location: Option<MoLocation>,
    location_seen: bool,
    payload: Option<&'a [u8]>,
}

impl<'a> Reader<'a> {
    /// The most anomalies that one element can have: a header that is too long and has an unknown
    /// status.
    const MAX_ANOMALIES: usize = 2;

    #[inline]
    fn read(
        &mut self,
        element: Element<'a>,
        mut report: impl FnMut(Anomaly<'a>),
    ) -> Result<(), Error> {
        match element.id {
            Element::MO_HEADER => {
                let (header, extra) = MoHeader::read(&element)?;
                element.fill(&mut self.header, header)?;
                if !header.status.is_known() {
                    report(Anomaly::UnknownStatus(header.status));
                }
                if !extra.is_empty() {
                    report(Anomaly::LongElement { element, extra });
                }
            }
            Element::MO_PAYLOAD => {
                element.fill(&mut self.payload, element.body)?;
                if element.body.len() > MAX_MO_PAYLOAD {
                    report(Anomaly::LongPayload { len: element.body.len() });
                }
            }
            Element::MO_LOCATION => {
                if let Some(anomaly) = self.read_location(element) {
                    report(anomaly);
                }
            }
            _ => report(Anomaly::UnknownElement(element)),
        }
        Ok(())
    }

    #[inline]
    fn read_location(&mut self, element: Element<'a>) -> Option<Anomaly<'a>> {
        if std::mem::replace(&mut self.location_seen, true) {
            return Some(Anomaly::RepeatedLocation(element));
        }
        let Some((body, extra)) = element.body.split_first_chunk() else {
            return Some(Anomaly::ShortLocation(element));
        };
        match MoLocation::from_bytes(body) {
            Ok(location) => self.location = location,
            Err(cause) => return Some(Anomaly::BadLocation { element, cause }),
        }
        (!extra.is_empty()).then_some(Anomaly::LongElement { element, extra })
    }
}
