//! A multi-host CXL cluster in one command.

fn main() {}
