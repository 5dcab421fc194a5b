//! What calls cost, in counts and in virtual time.

use std::alloc::{GlobalAlloc, Layout, System};
use std::cell::Cell;

use cxlpod_object_cache::{Client, Link, Options, Pool, Read, Record, Simulation};
use cxlpod_object_cache::{Strategy, Tracking};

use crate::{clients, cost, layout, pool, read_word, write_word};

thread_local!(static ALLOCATIONS: Cell<u64> = const { Cell::new(0) });

struct Counting;

// SAFETY: the system's allocator does the work.
unsafe impl GlobalAlloc for Counting {
    unsafe fn alloc(&self, layout: Layout) -> *mut u8 {
        ALLOCATIONS.set(ALLOCATIONS.get() + 1);
        // SAFETY: the contract is the same.
        unsafe { System.alloc(layout) }
    }

    unsafe fn dealloc(&self, start: *mut u8, layout: Layout) {
        // SAFETY: the contract is the same.
        unsafe { System.dealloc(start, layout) }
    }
}

#[global_allocator]
static ALLOCATOR: Counting = Counting;

#[test]
fn a_hit_makes_no_remote_operation_and_no_allocation() {
    for strategy in [Strategy::Adaptive, Strategy::Always, Strategy::Manager] {
        let [mut client, _peer] = clients(&pool(strategy), &Options::default());
        let read_often = |client: &mut Client| {
            for _ in 0..1000 {
                client.read(0, &mut [0; 1024]).unwrap();
                client.load(Record::new(2048, 64), &mut [0; 64]).unwrap();
            }
        };
        let start = ALLOCATIONS.get();
        read_often(&mut client);
        let warm = ALLOCATIONS.get();
        let counts = cost(&mut client, read_often);
        assert!(start < warm && warm == ALLOCATIONS.get());
        assert_eq!((counts.hits, counts.remote_operations()), (2000, 0));
    }
}

#[test]
fn a_write_searches_all_peers_or_the_owners_or_none() {
    for (strategy, tracking, expected) in [
        (Strategy::Always, Tracking::Broadcast, [3, 1, 0]),
        (Strategy::Always, Tracking::OwnerSets, [1, 1, 0]),
        (Strategy::Manager, Tracking::Automatic, [0, 1, 1]),
        (Strategy::Adaptive, Tracking::Broadcast, [0, 0, 0]),
    ] {
        let mut layout = layout(strategy);
        layout.tracking = tracking;
        let pool = Pool::anonymous(&layout).unwrap();
        let [mut writer, mut reader, _idle, _idle_too] = clients(&pool, &Options::default());
        write_word(&mut writer, 0, 1);
        read_word(&mut reader, 0);
        let counts = cost(&mut writer, |it| write_word(it, 0, 2));
        assert_eq!(
            [counts.peer_lookups, counts.invalidations, counts.requests],
            expected
        );
    }
}

#[test]
fn a_batch_pays_the_latency_once_and_queues_for_bandwidth() {
    let mut options = Options::default();
    options.link = Some(Link::RDMA);
    let [mut client] = clients(&pool(Strategy::Uncached), &options);
    let mut simulation = Simulation::default();
    simulation.spawn(move || {
        let mut buffers = [[0; 5000]; 4];
        let [first, ..] = &mut buffers;
        client.read(0, first).unwrap();
        assert_eq!(Simulation::now().unwrap().as_nanos(), 2400);
        let mut reads = buffers.each_mut().map(|buffer| Read::new(0, buffer));
        client.read_batch(&mut reads).unwrap();
        assert_eq!(Simulation::now().unwrap().as_nanos(), 2400 + 3600);
        assert_eq!((client.counts().reads, client.counts().bytes), (5, 25_000));
    });
    simulation.run();
}

#[test]
fn a_node_whose_clock_is_behind_waits_only_for_what_is_queued() {
    let mut options = Options::default();
    options.link = Some(Link::RDMA);
    let [ahead, behind] = clients(&pool(Strategy::Uncached), &options);
    // Each simulation has a clock of its own.
    for (mut client, reads, nanos) in [(ahead, 1000, 2_400_000), (behind, 2, 400 + 4800)] {
        let mut simulation = Simulation::default();
        simulation.spawn(move || {
            (0..reads).for_each(|_| client.read(0, &mut [0; 5000]).unwrap());
            assert_eq!(Simulation::now().unwrap().as_nanos(), nanos);
        });
        simulation.run();
    }
}
