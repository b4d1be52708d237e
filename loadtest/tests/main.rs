//! Tests of the crate from outside, through the library and the real binary.

mod gateway;
mod load;
mod modem;
