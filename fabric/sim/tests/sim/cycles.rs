//! Cycle counts, worked out here from the paper's parameters at 4 cycles a nanosecond.

use std::time::Duration;

use cxlpod_sim::Scheme::{HwStatic, Ideal, Memtis, Native, Nomad, Pipm};
use cxlpod_sim::{Access, Config, Scheme};

use crate::{LINE, PAGE, read, run, sources, tiny, write};

const L1: u64 = 4;
const LLC: u64 = 24;
const HOP: u64 = 50 * 4;
/// 64 bytes at 5 GB/s take 12.8 ns.
const TRANSFER: u64 = 51;
/// 32 cycles at half the cores' rate.
const DIRECTORY: u64 = 64;
/// tRP, tRCD and tCL, and 64 bytes at 38.4 GB/s.
const DRAM: u64 = (15 + 15 + 20) * 4 + 7;
const LOCAL_TABLE: u64 = 8;
const GLOBAL_TABLE: u64 = 4;

const LOCAL: u64 = L1 + LLC + DRAM;
const CXL: u64 = L1 + LLC + HOP + DIRECTORY + DRAM + TRANSFER + HOP;

/// How long `last` takes, long after `before`. Its core has had no load to wait for.
fn latency(scheme: Scheme, config: &Config, before: &[Access], last: Access) -> u64 {
    let own = before
        .iter()
        .filter(|it| (it.host, it.core) == (last.host, last.core));
    let gap = 6_000_000;
    let start = (own.map(|it| u64::from(it.gap) + 1).sum::<u64>() + u64::from(gap)) / 6;
    let accesses = [before, &[Access { gap, ..last }]].concat();
    run(scheme, config, &accesses).cycles - start
}

#[test]
fn a_first_miss() {
    let first = |scheme| {
        run(
            scheme,
            &Config::default(),
            &[Access {
                gap: 60,
                ..read(0, 0)
            }],
        )
        .cycles
    };
    assert_eq!(first(Ideal), 10 + LOCAL);
    assert_eq!(first(Native), 10 + CXL);
    // The local table's cache is cold, and the table has two levels.
    assert_eq!(first(Pipm), 10 + CXL + LOCAL_TABLE + 2 * DRAM);
}

#[test]
fn hits() {
    let (config, before) = (Config::default(), [write(0, 0)]);
    assert_eq!(latency(Native, &config, &before, read(0, 8)), L1);
    let neighbour = Access {
        core: 1,
        ..read(0, 8)
    };
    assert_eq!(latency(Native, &config, &before, neighbour), L1 + LLC);
    // The neighbour's write has taken the line out of the first core's L1.
    let before = [
        write(0, 0),
        Access {
            write: true,
            ..neighbour
        },
    ];
    assert_eq!(latency(Native, &config, &before, read(0, 8)), L1 + LLC);
}

#[test]
fn lines_that_other_hosts_cache() {
    let config = Config::default();
    let request = L1 + LLC + HOP + DIRECTORY;
    let forwarded = request + HOP + LLC + 2 * (TRANSFER + HOP);
    assert_eq!(
        latency(Native, &config, &[write(1, 0)], read(0, 0)),
        forwarded
    );
    let shared = [read(1, 0), read(2, 0)];
    assert_eq!(latency(Native, &config, &shared, read(0, 0)), CXL);
    assert_eq!(
        latency(Native, &config, &shared, write(0, 0)),
        CXL + HOP + LLC + HOP
    );
}

#[test]
fn migrated_lines() {
    // The eighth miss wins the page, and the ninth evicts its line to local DRAM.
    let before: Vec<_> = (0..9).map(|line| write(0, line * LINE)).collect();
    assert_eq!(
        latency(Pipm, &tiny(), &before, read(0, 7 * LINE)),
        LOCAL + LOCAL_TABLE
    );
    assert_eq!(
        latency(HwStatic, &tiny(), &before, read(0, 7 * LINE)),
        LOCAL
    );

    // Case 2. The device reads the bit, and the holder reads the line.
    let four_hops = L1 + LLC + HOP + DIRECTORY + DRAM + HOP + LLC + DRAM + 2 * (TRANSFER + HOP);
    assert_eq!(
        latency(HwStatic, &tiny(), &before, read(1, 7 * LINE)),
        four_hops
    );
    let tables = (LOCAL_TABLE + 2 * DRAM) + GLOBAL_TABLE + LOCAL_TABLE;
    assert_eq!(
        latency(Pipm, &tiny(), &before, read(1, 7 * LINE)),
        four_hops + tables
    );
}

#[test]
fn the_reorder_buffer_stalls_behind_a_load() {
    let accesses = [
        Access {
            gap: 0,
            ..read(0, 0)
        },
        Access {
            gap: 1001,
            ..read(0, PAGE)
        },
    ];
    // Instruction 224 waits for the first load, and the second is instruction 1,002.
    let second = CXL + (1002 - 224) / 6;
    assert_eq!(
        run(Native, &Config::default(), &accesses).cycles,
        second + CXL
    );
}

#[test]
fn a_miss_waits_for_room_among_the_misses() {
    let accesses = [0, 1, 2].map(|page| Access {
        gap: 0,
        ..read(0, page * PAGE)
    });
    let mut config = Config::default();
    config.misses = 1;
    assert_eq!(run(Ideal, &config, &accesses).cycles, LOCAL + 2 * DRAM);
    config.misses = 3;
    assert_eq!(run(Ideal, &config, &accesses).cycles, LOCAL);
}

#[test]
fn the_warm_up_fills_the_caches_and_counts_for_nothing() {
    let mut config = Config::default();
    config.warm_up = 2;
    let hit = Access {
        gap: 0,
        ..read(0, 0)
    };
    let outcome = run(Native, &config, &[read(0, 0), read(1, PAGE), hit]);
    assert_eq!((outcome.cycles, outcome.accesses), (L1, 1));
    assert_eq!((sources(&outcome), outcome.link_bytes), ([0; 3], 0));
}

#[test]
fn a_stream_goes_at_the_links_bandwidth() {
    let stream = |host: u8| {
        let address = move |line| u64::from(host) * 1000 * PAGE + line * LINE;
        (0..1000).map(move |line| Access {
            gap: 0,
            ..read(host, address(line))
        })
    };
    let mut config = Config::scaled(1).unwrap();
    config.misses = 128;
    let mut cycles = |accesses: Vec<_>, bandwidth| {
        config.link_bandwidth = bandwidth;
        run(Native, &config, &accesses).cycles
    };
    // A link's calendar has slots of 256 cycles, and the first line is ready in the second.
    let ends = |transfer| 256 + 1000 * transfer + HOP;
    assert_eq!(cycles(stream(0).collect(), 5_000_000_000), ends(TRANSFER));
    assert_eq!(cycles(stream(0).collect(), 1_000_000_000), ends(256));
    // Another host has a link of its own, wherever its accesses are in the trace. Its first line
    // only waits for the pool's DRAM, and so misses that slot.
    let both = stream(0).chain(stream(1)).collect();
    assert_eq!(cycles(both, 1_000_000_000), 256 + ends(256));
}

#[test]
fn a_kernel_stalls_its_cores_and_leaves_other_hosts_four_hops_away() {
    let mut config = Config::default();
    config.interval = Duration::from_micros(100);
    // Two intervals end, with a miss on the page in each. Stores do not stall the core.
    let late = |address| Access {
        gap: 6 * 400_000,
        ..write(0, address)
    };
    let before = [late(0), late(LINE)];
    let (shootdown, work) = (5_000 * 4, 20_000 * 4 / 4);
    assert_eq!(
        latency(Nomad, &config, &before, read(0, 2 * LINE)),
        shootdown + work + LOCAL
    );

    let four_hops = L1 + LLC + 2 * HOP + LLC + DRAM + 2 * (TRANSFER + HOP);
    assert_eq!(
        latency(Nomad, &config, &before, read(1, 0)),
        shootdown + four_hops
    );
    let again = [&before[..], &[read(1, 0), read(1, 0)]].concat();
    assert_eq!(sources(&run(Memtis, &config, &again)), [1, 1, 2]);
}
