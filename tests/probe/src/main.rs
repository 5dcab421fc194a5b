//! The program that the end-to-end tests run inside the nodes.
//!
//! It succeeds with nothing on stderr, or panics with what it expected and what it saw. It never
//! waits for a change to arrive: after a barrier, what one node did must be visible on all.

mod atomics;
mod check;
mod coherence;
mod files;
mod frames;
mod mirror;
mod noise;
mod pattern;
mod pod;
mod sys;

use std::path::Path;
use std::{env, panic, process};

use pod::Pod;

const USAGE: &str = "\
On every node at once:
  probe coherence DIR
  probe atomics FILE ROUNDS
On any node:
  probe pattern write|verify FILE BYTES SEED
  probe frames FILE";

/// The size of a page, in a node and on the host.
const PAGE: usize = 4096;

fn main() {
    end_at_first_panic();
    let arguments: Vec<String> = env::args().skip(1).collect();
    let arguments: Vec<&str> = arguments.iter().map(String::as_str).collect();
    match arguments[..] {
        ["coherence", dir] => coherence::run(Pod::join(), Path::new(dir)),
        ["atomics", file, rounds] => atomics::run(Pod::join(), Path::new(file), number(rounds)),
        ["pattern", "write", file, bytes, seed] => {
            pattern::write(Path::new(file), number(bytes), number(seed));
        }
        ["pattern", "verify", file, bytes, seed] => {
            pattern::verify(Path::new(file), number(bytes), number(seed));
        }
        ["frames", file] => frames::print(Path::new(file)),
        _ => usage("unknown command, or wrong arguments"),
    }
}

/// Unwinding could wait for a thread or a child that waits for a peer, and hang the test.
fn end_at_first_panic() {
    let report = panic::take_hook();
    panic::set_hook(Box::new(move |info| {
        report(info);
        process::exit(101);
    }));
}

fn number<T: std::str::FromStr>(text: &str) -> T {
    text.parse()
        .unwrap_or_else(|_| usage(&format!("expected a number, saw {text:?}")))
}

fn usage(problem: &str) -> ! {
    eprintln!("probe: {problem}\n{USAGE}");
    process::exit(2)
}
