//! The gateway simulator on real sockets, as a library and as a command.

mod command;
mod delivery;
mod mail;
mod mt_port;
mod rig;
