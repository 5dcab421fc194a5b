//! The raw calls' contract.

use cxlpod_object_cache::{Object, Options, Pool, Read, Simulation, Strategy, Tracking, Write};
use fastrand::Rng;

use crate::{clients, cost, layout, pool, read_word, write_word};

fn crowded_pools() -> impl Iterator<Item = Pool> {
    use {Strategy::*, Tracking::*};
    let of = |strategy| {
        [Broadcast, OwnerSets].map(|tracking| {
            let mut layout = layout(strategy);
            (layout.entries, layout.tracking) = (16, tracking);
            Pool::anonymous(&layout).unwrap()
        })
    };
    [Adaptive, Always, Manager, Uncached]
        .into_iter()
        .flat_map(of)
}

/// Mostly one of a few. There are more than the indexes and the table of owner sets can hold.
fn random_part(random: &mut Rng) -> (Object, usize, usize) {
    let among = if random.bool() { 4 } else { 200 };
    let (address, size) = (
        512 * random.usize(..among),
        [64, 512][random.usize(..50) / 49],
    );
    let object = Object::new(address as u64, size);
    match random.bool() {
        true => (object, address, size),
        false => (
            object,
            address + 8 * random.usize(..4),
            8 * random.usize(1..5),
        ),
    }
}

#[test]
fn ordered_accesses_behave_as_plain_memory() {
    for pool in crowded_pools() {
        let mut options = Options::default();
        options.cache_bytes = 2048;
        let mut clients: [_; 3] = clients(&pool, &options);
        let (mut random, mut model) = (Rng::with_seed(7), vec![0; 200 * 512]);
        for _ in 0..30_000 {
            let client = &mut clients[random.usize(..3)];
            let parts = (0..random.usize(1..4)).map(|_| random_part(&mut random));
            let mut parts: Vec<_> = parts
                .map(|(of, at, size)| (of, at, vec![0; size]))
                .collect();
            if random.u8(..10) == 0 {
                let mut writes = Vec::new();
                for (object, at, bytes) in &mut parts {
                    random.fill(bytes);
                    model[*at..][..bytes.len()].copy_from_slice(bytes);
                    writes.push(Write::new(*at as u64, bytes).within(*object));
                }
                client.write_batch(&writes).unwrap();
            } else {
                let reads = parts.iter_mut();
                let reads = reads.map(|(of, at, bytes)| Read::new(*at as u64, bytes).within(*of));
                client.read_batch(&mut reads.collect::<Vec<_>>()).unwrap();
                for (_, at, bytes) in parts {
                    assert_eq!(bytes, model[at..][..bytes.len()], "{:?}", pool.layout());
                }
            }
        }
        let counts = clients[0].counts();
        let has_cached = counts.hits > 1000 && counts.evictions > 1000;
        assert_eq!(has_cached, pool.layout().strategy != Strategy::Uncached);
    }
}

#[test]
fn overlapping_atomic_operations_lose_nothing_and_are_seen_at_once() {
    for pool in crowded_pools() {
        let mut simulation = Simulation::shuffled(1);
        let [mut observer, workers @ ..] = clients::<4>(&pool, &Options::default());
        (0..20).for_each(|_| assert_eq!(read_word(&mut observer, 0), 0));
        for mut client in workers {
            simulation.spawn(move || {
                for _ in 0..300 {
                    let before = client.fetch_add(0, 1).unwrap();
                    assert!(read_word(&mut client, 0) > before);
                }
            });
        }
        simulation.run();
        assert_eq!(read_word(&mut observer, 0), 900);
        assert_eq!(observer.compare_and_swap(0, 1, 2).unwrap(), 900);
        assert_eq!(observer.compare_and_swap(0, 900, 2).unwrap(), 900);
        assert_eq!(read_word(&mut observer, 0), 2);
    }
}

#[test]
fn caching_follows_the_reads_and_stays_off_after_an_atomic_operation() {
    let [mut reader, mut writer] = clients(&pool(Strategy::Adaptive), &Options::default());
    let mut hits_in = |reads| {
        let counts = cost(&mut reader, |it| {
            (0..reads).for_each(|_| _ = read_word(it, 0))
        });
        counts.hits
    };
    assert_eq!([8, 1, 10].map(&mut hits_in), [0, 0, 10]);

    let counts = cost(&mut writer, |it| {
        (0..400).for_each(|n| write_word(it, 0, n))
    });
    assert_eq!((counts.invalidations, counts.switches), (255, 1));
    assert_eq!(hits_in(100), 0);
    assert!(hits_in(500) > 300);

    writer.fetch_add(0, 1).unwrap();
    assert_eq!(hits_in(1000), 0);
    writer.forget(0).unwrap();
    assert!(hits_in(100) > 90);
}

#[test]
fn forgotten_memory_can_become_part_of_another_object() {
    let [mut one, mut other] = clients(&pool(Strategy::Always), &Options::default());
    read_word(&mut one, 8);
    other.forget(8).unwrap();
    other.write(0, &[0xff; 16]).unwrap();
    other.forget(0).unwrap();
    assert_eq!(read_word(&mut one, 8), u64::MAX);
}
