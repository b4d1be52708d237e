//! The load generator against servers that behave, and servers that do not.

mod audit;
mod command;
mod faults;
mod interop;
mod legacy;
mod rig;
mod verdicts;
