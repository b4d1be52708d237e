//! Whom a client of ours trusts. A certificate and its name are always verified.

use std::path::Path;
use std::sync::{Arc, LazyLock};

use anyhow::{Context, ensure};
use bytesize::ByteSize;
use rustls::crypto::CryptoProvider;
use rustls::pki_types::CertificateDer;
use rustls::pki_types::pem::PemObject;
use rustls::{ClientConfig, RootCertStore};

use crate::text;

const MAX_FILE: ByteSize = ByteSize::mib(4);

/// Read once, for all clients. If there are none, each handshake says that its issuer is unknown.
static SYSTEM: LazyLock<Arc<RootCertStore>> = LazyLock::new(|| {
    let mut store = RootCertStore::empty();
    store.add_parsable_certificates(rustls_native_certs::load_native_certs().certs);
    Arc::new(store)
});

/// Trusts the authorities in `ca_file` alone, or else the system's.
pub fn client(ca_file: Option<&Path>) -> anyhow::Result<ClientConfig> {
    let store = match ca_file {
        Some(path) => Arc::new(authorities(path)?),
        None => SYSTEM.clone(),
    };
    let provider = CryptoProvider::get_default().context("no cryptography is installed")?;
    Ok(ClientConfig::builder_with_provider(provider.clone())
        .with_safe_default_protocol_versions()?
        .with_root_certificates(store)
        .with_no_client_auth())
}

pub fn authorities(path: &Path) -> anyhow::Result<RootCertStore> {
    let shown = path.display();
    let bytes =
        text::read_limited(path, MAX_FILE).with_context(|| format!("cannot read {shown}"))?;
    let (pem, _) = text::decode(&bytes);
    let mut store = RootCertStore::empty();
    store.add_parsable_certificates(CertificateDer::pem_slice_iter(pem.as_bytes()).flatten());
    ensure!(!store.is_empty(), "{shown} holds no certificate; give the authority's, in PEM form");
    Ok(store)
}
