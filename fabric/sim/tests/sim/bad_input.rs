//! Each mistake gets a message with its cause.

use std::io;

use cxlpod_sim::{Config, Scheme, Workload, simulate};

use crate::traces::{CLEAN, gzip, parse, zstd};
use crate::{PAGE, read};

#[track_caller]
fn assert_says<T>(result: Result<T, cxlpod_sim::Error>, words: &str) {
    let message = result.err().expect(words).to_string();
    assert!(message.contains(words), "{message}");
}

#[test]
fn a_bad_line_is_named_with_its_cause() {
    let cases = [
        (
            "4,0,R,0,0",
            "host 4 is out of range: the machine has hosts 0 to 3",
        ),
        ("0,256,R,0,0", "core 256 is out of range"),
        ("-1,0,R,0,0", "the host is \"-1\""),
        ("0,0,X\x1b,0,0", "the op is \"X\\u{1b}\": give R or W"),
        ("#N/A,0,R,0,0", "the host is \"#N/A\""),
        ("0,0,R,7fff,0", "the address is \"7fff\""),
        ("0,0,R,0x10000000000000000,0", "the address is"),
        (
            "0,0,R,1.40737E+14,0",
            "the address is \"1.40737E+14\": a spreadsheet has rounded it",
        ),
        ("0,0,R,0,1.000", "the gap is \"1.000\""),
        (
            "0,0,R,0,4294967296",
            "the gap is \"4294967296\": give at most",
        ),
        ("0,0,R,0", "the gap is missing"),
        ("0,0,R,4,096,0", "it has more fields than the header's 5"),
    ];
    for (line, cause) in cases {
        let text = format!("A title\n{CLEAN}\n{line}\n").replace('\n', "\r\n");
        assert_says(parse(text.as_bytes()), &format!("line 6: {cause}"));
    }
}

#[test]
fn a_file_that_is_no_trace_is_refused() {
    let cases = [
        ("", "the trace is empty"),
        ("\u{feff}\r\n", "the trace is empty"),
        ("host,core,op,address,gap\n", "the trace is empty"),
        (
            "0,0,R,0,0\n",
            "line 1: the header host,core,op,address,gap is not here",
        ),
        (
            "host,core,op,addr,gap\n",
            "line 1: the header has no `address` column",
        ),
        ("host,core,op,address,gap,op\n", "more than one `op`"),
        ("PK\x03\x04", "workbook"),
    ];
    for (text, words) in cases {
        assert_says(parse(text.as_bytes()), words);
    }
    assert_says(parse(io::repeat(0)), "line 1: it is longer than");
    assert_says(parse(io::repeat(b'\n')), "nor in the first 100 lines");
}

#[test]
fn compressed_data_that_is_cut_or_damaged_is_never_taken_for_whole() {
    for mut file in [gzip(CLEAN.as_bytes()), zstd(CLEAN.as_bytes())] {
        assert!((0..file.len()).all(|length| parse(&file[..length]).is_err()));
        *file.last_mut().unwrap() ^= 1;
        assert_says(parse(&file[..]), "checksum");
    }
}

#[test]
fn an_impossible_machine_is_refused() {
    let refuses = |change: fn(&mut Config), words| {
        let mut config = Config::default();
        change(&mut config);
        assert_says(Workload::Bfs.accesses(&config, 1), words);
    };
    refuses(|it| it.hosts = 0, "the number of hosts is 0: give 1 to 32");
    refuses(|it| it.cores = 33, "each of 4 hosts is 33: give 1 to 32");
    refuses(|it| it.l1_ways = 0, "ways in the L1 is 0");
    refuses(|it| it.l1_bytes = 0, "the L1 cannot be 0 bytes");
    refuses(|it| it.llc_ways = 3, "give a multiple of 192 bytes");
    refuses(|it| it.llc_bytes = u64::MAX, "the LLC cannot be");
    refuses(|it| it.link_bandwidth = 0, "bandwidth");
    refuses(|it| it.llc_bytes = 8 << 20, "the limit is 512M");
    assert_says(Config::scaled(48), "power of two");
}

#[test]
fn accesses_must_fit_the_machine() {
    let machines = [(Scheme::Pipm, Config::default())];
    assert_says(
        simulate(&machines, [Ok(read(4, PAGE))]),
        "host 4 is out of range",
    );
}
