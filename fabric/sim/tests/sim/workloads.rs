//! The built-in workloads, on the smallest scale.

use cxlpod_sim::{Config, Outcome, Scheme, Workload, simulate};

use crate::PAGE;

fn run(workload: Workload, schemes: &[Scheme], seed: u64, length: u64) -> Vec<Outcome> {
    let config = Config::scaled(256).unwrap();
    let machines: Vec<_> = schemes.iter().map(|&it| (it, config.clone())).collect();
    let accesses = workload.accesses(&config, seed).unwrap();
    simulate(&machines, accesses.take(length as usize).map(Ok)).unwrap()
}

#[test]
fn each_workload_keeps_the_rule_of_scale() {
    let config = Config::scaled(256).unwrap();
    let interval = config.interval.as_nanos() as u64 * 4;
    for &workload in Workload::ALL {
        // What holds for the start of a run holds for all of it.
        let start = |schemes, part| run(workload, schemes, 1, Workload::length(&config) / part);
        let outcomes = start(&Scheme::ALL[1..7], 20);
        assert!(
            outcomes.iter().all(|it| it.migrated_lines > 0),
            "{workload}"
        );
        // Of the schemes with intervals, this one ends soonest.
        let is_long = |part| start(&[Scheme::OsSkew], part)[0].cycles >= 20 * interval;
        assert!([4, 1].into_iter().any(is_long), "{workload}");

        let accesses = workload.accesses(&config, 1).unwrap();
        let mut is_touched = vec![false; 1 << 12];
        for access in accesses.take(Workload::length(&config) as usize) {
            is_touched[(access.address / PAGE) as usize] = true;
        }
        let pages = is_touched.into_iter().filter(|&it| it).count() as u64;
        assert!(
            pages * PAGE >= 10 * config.cache_bytes(),
            "{workload}: {pages} pages"
        );
    }
}

#[test]
fn the_seed_decides_the_outcome_and_other_machines_do_not() {
    for workload in [
        Workload::Sssp,
        Workload::Xsbench,
        Workload::Ycsb,
        Workload::Oltp,
    ] {
        let together = run(workload, Scheme::ALL, 7, 20_000);
        assert_eq!(together, run(workload, Scheme::ALL, 7, 20_000));
        assert_eq!(together[6..7], run(workload, &[Scheme::Pipm], 7, 20_000));
        assert_ne!(together[6..7], run(workload, &[Scheme::Pipm], 8, 20_000));
    }
}
