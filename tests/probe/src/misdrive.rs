//! A careless driver of a CXL card, whose first decoder already covers all that it has.
//!
//! The kernel's own driver would stop these mistakes before they reached the card.

use std::path::Path;
use std::sync::atomic::Ordering::Relaxed;

use crate::sys::Mapping;
use crate::{check, files};

/// Offsets in BAR 0.
const SECOND_DECODER: usize = 0x1230;
const MAILBOX: usize = 0x1_0200;
const BAR_LEN: usize = 0x2_0000;

const COMMIT: u32 = 1 << 9;
const ERROR_NOT_COMMITTED: u32 = 1 << 11;

/// `function` is the card's folder in sysfs.
pub fn run(function: &Path) {
    let bar = Mapping::shared(&files::open(function.join("resource0")), BAR_LEN);
    for (what, opcode, input_len, code) in [
        ("an unknown command", 0xbeef, 0, 0x03),
        ("Identify with an input", 0x4000, 8, 0x16),
        ("an input beyond the mailbox", 0x4000, 0x1f_ffff, 0x16),
        ("a log that does not exist", 0x0401, 24, 0x17),
        ("Identify", 0x4000, 0, 0),
    ] {
        bar.poke::<u64>(MAILBOX + 0x20, u64::MAX);
        bar.poke::<u64>(MAILBOX + 0x08, input_len << 16 | opcode);
        bar.poke::<u32>(MAILBOX + 0x04, 1);
        check::same(bar.word(MAILBOX + 0x10).load(Relaxed) >> 32, code, what);
    }

    for (what, base_in_4_gib, ways) in [
        ("a decoder below the one before", 0, 0),
        ("a decoder beyond the capacity", 0x100, 0),
        ("a reserved interleave", 0x100, 0xf),
    ] {
        bar.poke::<u32>(SECOND_DECODER + 0x04, base_in_4_gib);
        bar.poke::<u32>(SECOND_DECODER + 0x08, 256 << 20);
        bar.poke::<u32>(SECOND_DECODER + 0x10, COMMIT | ways << 4);
        let control = bar.word(SECOND_DECODER + 0x10).load(Relaxed) as u32;
        check::same(control & 0b11 << 10, ERROR_NOT_COMMITTED, what);
        bar.poke::<u32>(SECOND_DECODER + 0x10, 0);
    }
}
