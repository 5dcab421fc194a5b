//! What each scheme moves, and when.

use std::time::Duration;

use cxlpod_sim::Scheme::{Hemem, HwStatic, Ideal, Memtis, Native, Nomad, OsSkew, Pipm};
use cxlpod_sim::{Access, Config, Scheme, Threshold};

use crate::{LINE, PAGE, read, run, sources, tiny, write};

/// Reads of the first `lines` lines of a page.
fn scan(host: u8, page: u64, lines: u64) -> Vec<Access> {
    (0..lines)
        .map(|line| read(host, page * PAGE + line * LINE))
        .collect()
}

/// The accesses of each interval, with no gaps, and then a read by host 3 that ends it.
fn intervals(each: &[Vec<Access>]) -> Vec<Access> {
    let tick = Access {
        gap: 6 * 1_000_000,
        ..read(3, 99 * PAGE)
    };
    let interval = |accesses: &Vec<Access>| {
        let accesses: Vec<_> = accesses.iter().map(|&it| Access { gap: 0, ..it }).collect();
        [accesses, vec![tick]].concat()
    };
    each.iter().flat_map(interval).collect()
}

#[test]
fn pipm_moves_only_the_lines_in_use() {
    let outcome = run(Pipm, &tiny(), &scan(0, 0, 10).repeat(3));
    // Lines 7 to 9 move in the first scan or just after it, and the others in the second.
    assert_eq!(sources(&outcome), [3 + 10, 10 + 7, 0]);
    assert_eq!(
        (
            outcome.migrated_lines,
            outcome.migrations,
            outcome.harmful_migrations
        ),
        (10, 1, 0)
    );
}

#[test]
fn under_msi_only_written_lines_move() {
    let mut config = tiny();
    config.msi = true;
    let accesses = [scan(0, 0, 20), vec![write(0, 0), read(0, LINE)]].concat();
    assert_eq!(run(Pipm, &config, &accesses).migrated_lines, 1);
}

#[test]
fn pipm_leaves_a_page_that_is_used_evenly() {
    let accesses: Vec<_> = (0..1000)
        .map(|it| write(it as u8 % 4, it % 63 * LINE))
        .collect();
    assert_eq!(run(Pipm, &tiny(), &accesses).migrated_lines, 0);
}

#[test]
fn revocation_returns_the_lines_that_are_left() {
    // Host 0 has moved all 20 lines, and has the last in ME. Host 1 needs 15 misses to revoke.
    let accesses = [scan(0, 0, 20).repeat(2), scan(1, 0, 20)].concat();
    let outcome = run(Pipm, &tiny(), &accesses);
    assert_eq!((outcome.revocations, outcome.migrated_lines), (1, 20));
    // It finds 15 in host 0's DRAM, 4 back in CXL memory, and the last in host 0's cache.
    assert_eq!(sources(&outcome), [13, 27 + 4, 15 + 1]);
    // 13 local hits of 515 cycles saved do not make up for 15 detours of 451, but 33 do.
    assert_eq!(outcome.harmful_migrations, 1);
    let longer = [scan(0, 0, 20), accesses].concat();
    assert_eq!(run(Pipm, &tiny(), &longer).harmful_migrations, 0);
}

#[test]
fn only_the_misses_that_reach_a_host_count_against_it() {
    // Host 0 has won the page and moved 20 lines. The device serves the others by itself.
    let others = scan(1, 0, 64).split_off(20);
    let outcome = run(Pipm, &tiny(), &[scan(0, 0, 20).repeat(2), others].concat());
    assert_eq!((outcome.revocations, outcome.inter_host_accesses), (0, 0));
}

#[test]
fn the_ideals_hosts_have_their_own_caches() {
    let misses = |accesses: &[Access]| sources(&run(Ideal, &tiny(), accesses));
    assert_eq!(misses(&scan(0, 0, 2).repeat(2)), [4, 0, 0]);
    assert_eq!(misses(&[read(0, 0), read(1, 0)].repeat(3)), [2, 0, 0]);
    assert_eq!(misses(&[write(0, 0), read(1, 0)].repeat(3)), [4, 0, 0]);
}

#[test]
fn the_default_directory_has_room_for_all_that_the_hosts_cache() {
    let config = Config::default();
    let pages = config.llc_bytes * config.cores as u64 / PAGE;
    let fill =
        |host: u8| (0..pages).flat_map(move |it| scan(host, u64::from(host) * pages + it, 64));
    let accesses = Vec::from_iter((0..4).flat_map(fill));
    let outcome = run(Native, &config, &accesses.repeat(2));
    assert_eq!(outcome.cxl_accesses, accesses.len() as u64);
}

#[test]
fn a_host_with_no_free_frame_declines() {
    let mut config = tiny();
    config.local_memory = PAGE;
    let outcome = run(Pipm, &config, &[scan(0, 0, 64), scan(0, 1, 64)].concat());
    assert_eq!(
        (outcome.migrated_lines, outcome.peak_local_pages),
        (64 - 7, 1)
    );
}

#[test]
fn hw_static_moves_a_line_only_to_the_host_of_its_address() {
    let moved = |page| run(HwStatic, &tiny(), &scan(2, page, 10)).migrated_lines;
    assert_eq!([4, 5, 6, 7].map(moved), [0, 0, 9, 0]);
}

#[test]
fn a_full_directory_recalls_lines() {
    let mut config = Config::default();
    let accesses = scan(0, 0, 17).repeat(2);
    assert_eq!(run(Native, &config, &accesses).cxl_accesses, 17);
    config.directory_entries = 16;
    assert_eq!(run(Native, &config, &accesses).cxl_accesses, 34);
}

#[test]
fn each_kernel_has_its_own_rule() {
    // Host 3's page is left out of the count.
    let moved = |each: &[Vec<Access>]| {
        let pages = |scheme, each: &[_]| run(scheme, &tiny(), &intervals(each)).migrations;
        [Nomad, Memtis, Hemem, OsSkew].map(|scheme| pages(scheme, each) - pages(scheme, &[vec![]]))
    };
    assert_eq!(moved(&[scan(0, 0, 7)]), [0, 1, 0, 0]);
    assert_eq!(moved(&[scan(0, 0, 8)]), [0, 1, 1, 1]);
    assert_eq!(moved(&[scan(0, 0, 2), scan(0, 0, 2)]), [1, 1, 0, 0]);
    assert_eq!(moved(&[scan(0, 0, 2), vec![], scan(0, 0, 2)]), [0, 1, 0, 0]);
    let contested = (0..20)
        .map(|line| read(line as u8 % 2, line * LINE))
        .collect();
    assert_eq!(moved(&[contested]), [0, 1, 1, 0]);
}

#[test]
fn os_skew_follows_the_vote_to_another_host() {
    let accesses = intervals(&[scan(0, 0, 8), scan(1, 0, 16), scan(1, 0, 4), scan(1, 0, 4)]);
    let outcome = run(OsSkew, &tiny(), &accesses);
    assert_eq!((outcome.migrations, outcome.revocations), (2, 1));
    assert_eq!(sources(&outcome), [4, 8 + 4 + 1, 16]);
}

#[test]
fn a_full_host_gives_up_its_coldest_page_for_a_hotter_one() {
    let mut config = tiny();
    config.local_memory = 2 * PAGE;
    let first = [scan(0, 0, 30), scan(0, 1, 10)].concat();
    let probe = [scan(0, 0, 1), scan(0, 1, 2), scan(0, 2, 4)].concat();
    let local = |lines| {
        let accesses = intervals(&[first.clone(), scan(0, 2, lines), probe.clone()]);
        // One is host 3's.
        run(Memtis, &config, &accesses).local_accesses - 1
    };
    assert_eq!([5, 20].map(local), [1 + 2, 1 + 4]);
}

#[test]
fn any_accesses_run_on_any_machine() {
    let mut random = fastrand::Rng::with_seed(1);
    for _ in 0..100 {
        let mut config = tiny();
        (config.hosts, config.cores) = (random.usize(1..=32), random.usize(1..=4));
        config.llc_bytes = LINE * random.u64(1..40);
        config.directory_entries = 16 * random.u64(1..4);
        config.local_memory = PAGE * random.u64(1..4);
        config.interval = Duration::from_micros(20);
        config.threshold = Threshold::new(random.u8(1..5)).unwrap();
        config.msi = random.bool();
        let access = |turn: usize| Access {
            host: ((turn / 50 + random.usize(..4) / 3) % config.hosts) as u8,
            core: random.u8(..config.cores as u8),
            write: random.bool(),
            address: u64::MAX - random.u64(..8) * PAGE - random.u64(..8) * LINE,
            gap: random.u32(..) >> random.u32(..32).max(random.u32(..32)),
        };
        let accesses: Vec<_> = (0..1000).map(access).collect();
        for &scheme in Scheme::ALL {
            let outcome = run(scheme, &config, &accesses);
            let [local, cxl, inter_host] = sources(&outcome);
            assert!(local + cxl + inter_host <= 1000 && outcome.accesses == 1000);
            assert!(outcome.peak_local_pages * PAGE <= config.local_memory);
            match scheme {
                Native => assert_eq!(local + outcome.migrated_lines, 0),
                Ideal => assert_eq!(cxl + inter_host + outcome.link_bytes, 0),
                _ => assert!(local == 0 || outcome.migrated_lines > 0),
            }
        }
    }
}
