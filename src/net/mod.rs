//! What every connection needs: addresses, TLS trust, and logins to NATS and mail servers.

pub mod address;
pub mod ip;
pub mod mail_server;
pub mod nats;
pub mod tls;
