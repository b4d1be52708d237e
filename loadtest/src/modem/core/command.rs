//! Parses a command line. The only command that it treats specially is `+SBDWT`, whose text runs to
//! the end of the line.

use std::collections::VecDeque;
use std::ops::RangeInclusive;

/// An invalid command, which gets the result `ERROR`.
#[derive(Debug, PartialEq, Eq)]
pub(super) struct Invalid;

/// One of the commands on a line.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(super) struct Command {
    /// The name in capitals, with its prefix and no digits: `E`, `&K`, `+SBDD`.
    pub name: String,
    pub argument: Argument,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub(super) enum Argument {
    Absent,
    /// A query of the current value: `?`.
    Read,
    /// A query of the allowed values: `=?`.
    Test,
    /// What follows `=`, or the digits that follow the name.
    Value(Vec<u8>),
}

impl Argument {
    /// The value as a number in `range`. No value counts as 0.
    pub(super) fn number(&self, range: RangeInclusive<u32>) -> Result<u32, Invalid> {
        match self.numbers()?[..] {
            [number] if range.contains(&number) => Ok(number),
            _ => Err(Invalid),
        }
    }

    pub(super) fn flag(&self) -> Result<bool, Invalid> {
        Ok(self.number(0..=1)? == 1)
    }

    /// The value as a comma-separated list of numbers, which is never empty.
    pub(super) fn numbers(&self) -> Result<Vec<u32>, Invalid> {
        match self {
            Self::Absent => Ok(vec![0]),
            Self::Read | Self::Test => Err(Invalid),
            Self::Value(text) => {
                let numbers = str::from_utf8(text).map_err(|_| Invalid)?.split(',');
                numbers.map(|number| number.trim().parse().map_err(|_| Invalid)).collect()
            }
        }
    }

    /// Accepts no value, or a position such as `5212.483,-00007.350`.
    pub(super) fn check_location(&self) -> Result<(), Invalid> {
        let text = match self {
            Self::Absent => return Ok(()),
            Self::Read | Self::Test => return Err(Invalid),
            Self::Value(text) => str::from_utf8(text).map_err(|_| Invalid)?,
        };
        let (latitude, longitude) = text.split_once(',').ok_or(Invalid)?;
        check_angle(latitude, 2, 90).and(check_angle(longitude, 3, 180)).ok_or(Invalid)
    }
}

fn check_angle(text: &str, degree_digits: usize, limit: u32) -> Option<()> {
    let (whole, fraction) = text.strip_prefix(['+', '-']).unwrap_or(text).split_once('.')?;
    let has_digits =
        |part: &str, len| part.len() == len && part.bytes().all(|b| b.is_ascii_digit());
    let number: u32 = whole.parse().ok()?;
    let fits = has_digits(whole, degree_digits + 2) && has_digits(fraction, 3);
    (fits && number / 100 < limit && number % 100 < 60).then_some(())
}

/// What follows `AT`, or `None` if the line is not for the modem. Noise before it is skipped.
pub(super) fn after_prefix(line: &[u8]) -> Option<&[u8]> {
    let start = line.windows(2).position(|pair| pair.eq_ignore_ascii_case(b"AT"))?;
    Some(&line[start + 2..])
}

pub(super) fn parse(mut text: &[u8]) -> Result<VecDeque<Command>, Invalid> {
    let mut commands = VecDeque::new();
    loop {
        take_while(&mut text, |byte| b" ;".contains(byte));
        let name_len = match text {
            [] => return Ok(commands),
            [b'+' | b'-' | b'*', rest @ ..] => {
                1 + rest.iter().take_while(|byte| byte.is_ascii_alphabetic()).count()
            }
            [b'&', _, ..] => 2,
            [letter, ..] if letter.is_ascii_alphabetic() => 1,
            _ => return Err(Invalid),
        };
        let (name, rest) = text.split_at(name_len);
        let name = String::from_utf8_lossy(name).to_ascii_uppercase();
        let argument;
        (argument, text) = match rest {
            [b'=', message @ ..] if name == "+SBDWT" => (Argument::Value(message.into()), &[][..]),
            [b'=', b'?', rest @ ..] => (Argument::Test, rest),
            [b'?', rest @ ..] => (Argument::Read, rest),
            [b'=', rest @ ..] => value(rest, |byte| *byte != b';'),
            [b'0'..=b'9', ..] => value(rest, u8::is_ascii_digit),
            _ => (Argument::Absent, rest),
        };
        commands.push_back(Command { name, argument });
    }
}

fn value(mut text: &[u8], belongs: impl Fn(&u8) -> bool) -> (Argument, &[u8]) {
    (Argument::Value(take_while(&mut text, belongs).trim_ascii().into()), text)
}

fn take_while<'a>(text: &mut &'a [u8], belongs: impl Fn(&u8) -> bool) -> &'a [u8] {
    let taken;
    (taken, *text) = text.split_at(text.iter().take_while(|byte| belongs(byte)).count());
    taken
}
