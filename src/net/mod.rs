//! What every connection needs: addresses, TLS trust, and logins to NATS and mail servers.

pub mod ip;
