//! Checks that an e-mail is from a sender that the config allows. It reads only the headers.
//!
//! Anyone can write any `From`. The mailbox's own server can detect a forgery by SPF, DKIM and
//! DMARC, and puts its result above all the headers that the sender wrote.

use burstline_core::text;
use mail_parser::MessageParser;

use crate::config::Imap;

/// The reason why an e-mail's sender is not accepted.
#[derive(Debug, PartialEq, thiserror::Error)]
pub enum SenderError {
    #[error("it does not have exactly one sender")]
    Unclear,
    #[error("`allow` does not list {0}")]
    Unlisted(String),
    #[error("the server that `authenticated_by` names has not verified that it is from {0}")]
    Unverified(String),
}

pub fn check(config: &Imap, mail: &[u8]) -> Result<(), SenderError> {
    let message = MessageParser::new().parse_headers(mail).ok_or(SenderError::Unclear)?;
    let mut senders = message
        .header_values("From")
        .filter_map(|value| value.as_address())
        .flat_map(|addresses| addresses.iter());
    let (Some(sender), None) = (senders.next().and_then(|one| one.address()), senders.next())
    else {
        return Err(SenderError::Unclear);
    };
    let shown = || text::one_line(&text::shorten(sender, 100));
    if !config.allow.iter().any(|allowed| allowed.matches(sender)) {
        return Err(SenderError::Unlisted(shown()));
    }
    let Some(server) = &config.authenticated_by else { return Ok(()) };
    let domain = sender.rsplit('@').next().unwrap_or_default().to_lowercase();
    let topmost =
        message.headers_raw().find(|(name, _)| name.eq_ignore_ascii_case("Authentication-Results"));
    match topmost.is_some_and(|(_, results)| verifies(results, server, &domain)) {
        true => Ok(()),
        false => Err(SenderError::Unverified(shown())),
    }
}

/// Whether the RFC 8601 header is from `server`, and has a pass for exactly `domain`.
fn verifies(results: &str, server: &str, domain: &str) -> bool {
    let results = without_free_text(results).to_lowercase();
    let mut clauses = results.split(';').map(str::split_whitespace);
    let author = clauses.next().and_then(|mut words| words.next());
    author.is_some_and(|author| author.eq_ignore_ascii_case(server))
        && clauses.any(|mut words| {
            let keys: &[&str] = match words.next() {
                Some("dmarc=pass") => &["header.from"],
                Some("dkim=pass") => &["header.d", "header.i"],
                Some("spf=pass") => &["smtp.mailfrom"],
                _ => &[],
            };
            let mut properties = words.filter_map(|word| word.split_once('='));
            properties
                .any(|(key, value)| keys.contains(&key) && value.rsplit('@').next() == Some(domain))
        })
}

/// Removes comments and quoted strings, because they may repeat what the sender wrote.
fn without_free_text(header: &str) -> String {
    let (mut plain, mut characters) = (String::new(), header.chars());
    let (mut depth, mut is_quoted) = (0_usize, false);
    while let Some(character) = characters.next() {
        match character {
            '\\' => _ = characters.next(),
            '"' if depth == 0 => is_quoted = !is_quoted,
            '(' if !is_quoted => depth += 1,
            ')' if !is_quoted => depth = depth.saturating_sub(1),
            _ if depth == 0 && !is_quoted => plain.push(character),
            _ => {}
        }
    }
    plain
}

#[cfg(test)]
mod tests {
    use super::*;

    fn allows(keys: &str, headers: &str) -> bool {
        let config =
            format!("url = 'imap://localhost'\nallow = ['a@sbd.test', '*@b.test']\n{keys}");
        check(&toml::from_str(&config).unwrap(), format!("{headers}\n\nbody").as_bytes()).is_ok()
    }

    #[test]
    fn only_the_one_address_in_from_counts() {
        assert!(allows("", "From: Gateway <A@SBD.test>") && allows("", "From: x@b.test"));
        for headers in [
            "From: \"a@sbd.test\" <x@other.test>",
            "From: x@notb.test",
            "From: x@other.test\nFrom: a@sbd.test",
            "From: a@sbd.test, x@other.test",
            "Sender: a@sbd.test",
        ] {
            assert!(!allows("", headers), "{headers}");
        }
    }

    #[test]
    fn only_the_own_servers_pass_for_the_senders_domain_verifies() {
        let verified = |results: &str| {
            let headers = format!("Authentication-Results: {results}\nFrom: a@sbd.test");
            allows("authenticated_by = 'mx.test'", &headers)
        };
        assert!(verified("mx.test; dkim=none;\n dmarc=pass (p=reject) header.from=sbd.test"));
        assert!(verified("mx.test 1; spf=pass smtp.mailfrom=bounce@sbd.test"));
        for results in [
            "other.test; dmarc=pass header.from=sbd.test",
            "mx.test; dkim=pass header.d=other.test; dmarc=fail header.from=sbd.test",
            "mx.test; spf=none (x; spf=pass smtp.mailfrom=sbd.test )",
            "mx.test; spf=none smtp.mailfrom=\"; spf=pass smtp.mailfrom=sbd.test \"@other.test",
            "mx.test; none\nAuthentication-Results: mx.test; dmarc=pass header.from=sbd.test",
        ] {
            assert!(!verified(results), "{results}");
        }
        assert!(!allows("authenticated_by = 'mx.test'", "From: a@sbd.test"));
    }
}
