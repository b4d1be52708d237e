//! The key that a webhook's `secret` stands for.

use base64::engine::general_purpose::NO_PAD;
use base64::engine::{Engine, GeneralPurpose};

const PREFIX: &str = "whsec_";

/// The key for the signatures.
pub fn key(secret: &str) -> Vec<u8> {
    secret.strip_prefix(PREFIX).and_then(decode).unwrap_or_else(|| secret.into())
}

/// A warning, if verifiers may read the secret in different ways.
pub fn warning(secret: &str) -> Option<&'static str> {
    let encoded = secret.strip_prefix(PREFIX)?;
    if decode(encoded).is_none() {
        return Some(
            "what follows `whsec_` is not base64, so the whole text is the key, which Standard \
             Webhooks verifiers refuse; make one with `openssl rand -base64 32`",
        );
    }
    (!encoded.trim_end_matches('=').bytes().all(is_base64)).then_some(
        "characters after `whsec_` that are not base64 are left out of the key, and some \
         verifiers refuse them; make one with `openssl rand -base64 32`",
    )
}

/// Decodes Base64 as the Standard Webhooks library for Python does. It skips other characters, and
/// ignores the unused bits of the last one.
fn decode(text: &str) -> Option<Vec<u8>> {
    const LENIENT: GeneralPurpose = GeneralPurpose::new(
        &base64::alphabet::STANDARD,
        NO_PAD.with_decode_allow_trailing_bits(true),
    );
    let symbols: Vec<_> = text.bytes().filter(|byte| is_base64(*byte)).collect();
    LENIENT.decode(symbols).ok().filter(|key| !key.is_empty())
}

fn is_base64(byte: u8) -> bool {
    byte.is_ascii_alphanumeric() || b"+/".contains(&byte)
}
