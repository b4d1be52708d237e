//! The process's share of the operating system: threads, files and file descriptors.

pub mod descriptors;
pub mod files;
pub mod stage;
