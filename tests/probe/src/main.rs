//! The program that the end-to-end tests run inside the nodes.
//!
//! It succeeds with nothing on stderr, or panics with what it expected and what it saw. It never
//! waits for a change to arrive: after a barrier, what one node did must be visible on all. Only
//! wake-ups and inotify's events may come later.

mod atomics;
mod board;
mod cases;
mod check;
mod coherence;
mod files;
mod flood;
mod frames;
mod journal;
mod knobs;
mod mirror;
mod misdrive;
mod noise;
mod object_cache;
mod page_out;
mod pattern;
mod physical;
mod pins;
mod pod;
mod posix;
mod random;
mod relaxed;
mod stamps;
mod sys;
mod tiers;
mod usage;

use std::path::Path;
use std::{env, panic, process};

use knobs::Knobs;
use pod::Pod;

const USAGE: &str = "\
On every node at once:
  probe coherence DIR
  probe atomics FILE ROUNDS
  probe pool ROUNDS
  probe posix DIR [CASE...] [--vm-knobs]
  probe shifts DIR
  probe pins DIR [CASE...] [--vm-knobs]
  probe random DIR SEED STEPS [--from STEP] [--vm-knobs] [--unmapped]
  probe random-attributes DIR LOCAL-DIR SEED STEPS
  probe random-streams DIR SEED STEPS
  probe relaxed DIR [CASE...]
  probe bank turns|rush POOL
On any node:
  probe pattern write|verify|verify-mapped FILE BYTES SEED
  probe use read|mmap FILE PART PARTS
  probe flood SEED
  probe frames FILE
  probe misdrive PCI-FUNCTION
  probe move-pages|promote|idle-pages
  probe scatter DAX-DEVICE STRIDE COUNT
  probe page-out FILE
  probe physical HEX-ADDRESS [TEXT]
  probe random-verify DIR SEED STEPS
  probe journal write FILE [--fsync]
  probe journal verify FILE COUNT
  probe bank simulate NODES
  probe bank linger POOL
  probe bank outlive|recover POOL NODE-ID
--vm-knobs allows writing to drop_caches and compact_memory in /proc/sys/vm.
--unmapped maps no file, which is when relaxed mode keeps writes private.";

/// The size of a page, in a node and on the host.
const PAGE: usize = 4096;

fn main() {
    end_at_first_panic();
    let arguments: Vec<String> = env::args().skip(1).collect();
    let mut arguments: Vec<&str> = arguments.iter().map(String::as_str).collect();
    let mut flag = |name| arguments.extract_if(.., |it| *it == name).count() > 0;
    let (knobs, mapped) = (flag("--vm-knobs").then_some(Knobs), !flag("--unmapped"));
    match arguments[..] {
        ["coherence", dir] => coherence::run(Pod::join(), Path::new(dir)),
        ["atomics", file, rounds] => atomics::run(Pod::join(), Path::new(file), number(rounds)),
        ["pool", rounds] => tiers::pool(Pod::join(), number(rounds)),
        ["move-pages"] => tiers::move_pages(),
        ["promote"] => tiers::promote(),
        ["idle-pages"] => tiers::idle_pages(),
        ["scatter", device, stride, count] => {
            tiers::scatter(Path::new(device), number(stride), number(count))
        }
        ["posix", dir, ref cases @ ..] => posix::run(Pod::join(), Path::new(dir), cases, knobs),
        ["shifts", dir] => posix::run_shifts(Pod::join(), Path::new(dir)),
        ["pins", dir, ref cases @ ..] => pins::run(Pod::join(), Path::new(dir), cases, knobs),
        ["random", dir, seed, steps, ref rest @ ..] => {
            let steps = match *rest {
                [] => 0..number(steps),
                ["--from", step] => number(step)..number(steps),
                _ => usage("expected only --from STEP after STEPS"),
            };
            random::run(
                Pod::join(),
                Path::new(dir),
                number(seed),
                steps,
                knobs,
                mapped,
            );
        }
        ["random-attributes", dir, local, seed, steps] => {
            let (dir, local) = (Path::new(dir), Path::new(local));
            random::attributes::run(Pod::join(), dir, local, number(seed), number(steps));
        }
        ["random-streams", dir, seed, steps] => {
            random::streams::run(Pod::join(), Path::new(dir), number(seed), number(steps));
        }
        ["use", how @ ("read" | "mmap"), file, part, parts] => {
            usage::run(Path::new(file), how == "mmap", number(part), number(parts));
        }
        ["relaxed", dir, ref cases @ ..] => relaxed::run(Pod::join(), Path::new(dir), cases),
        ["physical", address, ref text @ ..] => physical::touch(address, text.first().copied()),
        ["random-verify", dir, seed, steps] => {
            random::verify(Path::new(dir), number(seed), number(steps))
        }
        ["journal", "write", file] => journal::write(Path::new(file), false),
        ["journal", "write", file, "--fsync"] => journal::write(Path::new(file), true),
        ["journal", "verify", file, count] => journal::verify(Path::new(file), number(count)),
        ["pattern", "write", file, bytes, seed] => {
            pattern::write(Path::new(file), number(bytes), number(seed));
        }
        ["pattern", "verify", file, bytes, seed] => {
            pattern::verify(Path::new(file), number(bytes), number(seed));
        }
        ["pattern", "verify-mapped", file, bytes, seed] => {
            pattern::verify_mapped(Path::new(file), number(bytes), number(seed));
        }
        ["flood", seed] => flood::run(number(seed)),
        ["bank", ref rest @ ..] => object_cache::run(rest),
        ["misdrive", function] => misdrive::run(Path::new(function)),
        ["page-out", file] => page_out::run(Path::new(file)),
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
