//! Finds labelled values in a mail's text, whatever the case, the spacing and the quoting.

use std::str::FromStr;

use burstline_core::text;

use super::Error;

/// The text of a mail, as lines with single spaces and without the `>` that marks a quotation.
pub struct Body {
    lines: Vec<String>,
}

impl Body {
    pub fn new(text: &str) -> Self {
        let plain = |line: &str| {
            let line = line.trim_start_matches(|c: char| c == '>' || c.is_whitespace());
            line.split_whitespace().collect::<Vec<_>>().join(" ")
        };
        Self { lines: text.lines().map(plain).collect() }
    }

    /// A copy in which each label is on one line with as many words of its value as `fields` says.
    /// This undoes a mail program's wrapping, at any width.
    pub fn rejoined(&self, fields: &[(&str, usize)]) -> Self {
        let (mut text, unwrapped) = (self.lines.join("\n"), self.unwrapped().to_ascii_lowercase());
        for (label, count) in fields {
            for (start, value) in occurrences(&unwrapped, label) {
                // A blank line gives an empty word, and ends the value.
                let words = unwrapped[value..].split(' ').take_while(|word| !word.is_empty());
                let end = value + words.take(*count).map(|word| word.len() + 1).sum::<usize>();
                let field = start..(end - 1).max(start);
                let line = text[field.clone()].replace('\n', " ");
                text.replace_range(field, &line);
            }
        }
        Self::new(&text)
    }

    /// The first `count` words of each value that `label` has, in lower case.
    pub fn all(&self, label: &str, count: usize) -> Vec<String> {
        let text = self.unwrapped().to_ascii_lowercase();
        let words = |(_, value): (usize, usize)| {
            text[value..].split_whitespace().take(count).collect::<Vec<_>>().join(" ")
        };
        occurrences(&text, label).into_iter().map(words).collect()
    }

    /// What follows `label` and a `:` or `=`, to the end of the first line that has them.
    pub fn value(&self, label: &str) -> Option<&str> {
        self.find(label).map(|(_, value)| value)
    }

    /// Parses the first word of the value of `label`, if the label is there.
    pub fn number<T: FromStr>(&self, label: &'static str) -> Result<Option<T>, Error> {
        let read = |value| first_word(value).parse().map_err(|_| unreadable(label, value));
        self.value(label).map(read).transpose()
    }

    /// The lines below the last of `labels`.
    pub fn below(&self, labels: &[&str]) -> &[String] {
        let last = labels.iter().filter_map(|label| self.find(label)).map(|(line, _)| line).max();
        &self.lines[last.map_or(0, |line| line + 1)..]
    }

    /// The whole text on one line, for finding a sentence that may have been wrapped.
    pub fn unwrapped(&self) -> String {
        self.lines.join(" ")
    }

    fn find(&self, label: &str) -> Option<(usize, &str)> {
        self.lines.iter().enumerate().find_map(|(index, line)| {
            let value = after(line, label)?.strip_prefix([':', '='])?;
            Some((index, value.trim_start()))
        })
    }
}

/// The start of the label and the start of its value, for each word of the lower-case `text` that
/// is `label` and has a value.
fn occurrences(text: &str, label: &str) -> Vec<(usize, usize)> {
    let with_value = |(start, _): (usize, &str)| {
        let value = text[start + label.len()..].trim_start().strip_prefix([':', '='])?;
        let value = value.strip_prefix(' ').unwrap_or(value);
        let starts_word =
            !text[..start].ends_with(|c: char| c.is_alphanumeric() || c == '/' || c == '+');
        starts_word.then_some((start, text.len() - value.len()))
    };
    text.match_indices(&label.to_ascii_lowercase()).filter_map(with_value).collect()
}

/// What follows the first `phrase` in `text`, in whichever case it is written.
pub fn after<'a>(text: &'a str, phrase: &str) -> Option<&'a str> {
    let mut windows = text.as_bytes().windows(phrase.len());
    let start = windows.position(|window| window.eq_ignore_ascii_case(phrase.as_bytes()))?;
    Some(text[start + phrase.len()..].trim_start())
}

/// The first word of `text`, without the punctuation after it.
pub fn first_word(text: &str) -> &str {
    text.split(' ').next().unwrap_or_default().trim_end_matches([',', '.', ';', ']', ')', '"'])
}

pub fn unreadable(label: &'static str, value: &str) -> Error {
    Error::Unreadable(label, text::one_line(&text::shorten(value, 40)))
}
