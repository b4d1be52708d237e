//! Rebuilds a mail from its text and its attachment, which were saved as two files.

use base64::prelude::{BASE64_STANDARD, Engine};
use burstline_core::text;

use super::mime::MailParts;
use super::{Attachment, Error, Mail};

/// The rebuilt mail, if `saved` describes the session of the attachment `name`. `saved` may be a
/// whole mail, or only its text.
pub fn rebuild(saved: &[u8], name: &str, payload: &[u8]) -> Option<Vec<u8>> {
    let mail = match Mail::parse(saved) {
        Ok(_) => saved.to_vec(),
        Err(Error::Several) => return None,
        Err(_) => with_attachment(saved, name, payload),
    };
    let Ok(Mail::Mo(mo)) = Mail::parse(&mail) else { return None };
    let is_its_name = |named: Attachment| (named.imei, named.momsn) == (mo.imei, mo.session.momsn);
    let has_its_size = mo.warnings.iter().all(|warning| warning.code != "size_mismatch");
    (mo.payload == payload && has_its_size && Attachment::named(name).is_none_or(is_its_name))
        .then_some(mail)
}

fn with_attachment(saved: &[u8], name: &str, payload: &[u8]) -> Vec<u8> {
    let (subject, text) = match MailParts::parse(saved) {
        Ok(mail_parts) => (mail_parts.subject, mail_parts.text),
        Err(_) => (name.to_owned(), text::decode(saved).0),
    };
    let mail = format!(
        "Subject: {subject}\n\
         Content-Type: multipart/mixed; boundary=\"=_saved\"\n\
         \n\
         --=_saved\n\
         Content-Type: text/plain; charset=utf-8\n\
         \n\
         {text}\n\
         --=_saved\n\
         Content-Type: application/octet-stream; name={name:?}\n\
         Content-Transfer-Encoding: base64\n\
         \n\
         {content}\n\
         --=_saved--\n",
        subject = text::one_line(&subject),
        content = BASE64_STANDARD.encode(payload),
    );
    mail.into_bytes()
}
