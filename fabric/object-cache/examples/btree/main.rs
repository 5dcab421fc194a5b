//! A B+tree index under the YCSB mixes.

#[path = "../common/mod.rs"]
mod common;
mod tree;

use common::Result;
use cxlpod_object_cache::Client;
use fastrand::Rng;
use tree::Tree;

const KEYS: u64 = 100_000;
/// The room between two of the first keys, for those that are inserted later.
const GAP: u64 = 1 << 20;

#[derive(Clone, Copy)]
enum Operation {
    Get,
    Scan,
    Update,
    Insert,
}

fn fill(client: &mut Client) -> Result<()> {
    (0..KEYS).try_for_each(|key| Tree(client).put(key * GAP, key))
}

fn perform(operation: Operation, mut tree: Tree<'_>, random: &mut Rng) -> Result<()> {
    let key = common::popular_key(random, KEYS) * GAP;
    match operation {
        Operation::Get => tree.get(key).map(drop),
        Operation::Scan => tree.scan(key, random.usize(1..=100)).map(drop),
        Operation::Update => tree.put(key, random.u64(..)),
        Operation::Insert => tree.put(random.u64(..KEYS * GAP), 0),
    }
}

fn main() -> Result<()> {
    use Operation::*;
    for (case, read, write, write_percent) in [
        ("A: 50% updates", Get, Update, 50),
        ("B: 10% updates", Get, Update, 10),
        ("C: only reads", Get, Update, 0),
        ("D: 5% inserts", Get, Insert, 5),
        ("E: scans, and 5% inserts", Scan, Insert, 5),
    ] {
        common::compare(case, fill, move |client, random| {
            let is_write = random.u8(..100) < write_percent;
            perform(if is_write { write } else { read }, Tree(client), random)
        })?;
    }
    Ok(())
}

#[test]
fn concurrent_insertions_all_end_up_in_order() -> Result<()> {
    use cxlpod_object_cache::{Layout, Options, Pool, Simulation};
    let pool = Pool::anonymous(&Layout::new(common::DATA_BYTES))?;
    let (mut simulation, mut keys) = (Simulation::shuffled(1), Vec::from_iter(0..8000));
    Rng::with_seed(1).shuffle(&mut keys);
    for share in keys.chunks(2000).map(<[u64]>::to_vec) {
        let mut client = pool.join(&Options::default())?.client()?;
        simulation.spawn(move || {
            for key in share {
                Tree(&mut client).put(key, !key).unwrap();
                assert_eq!(Tree(&mut client).get(key).unwrap(), Some(!key));
            }
        });
    }
    simulation.run();
    let entries = Tree(&mut pool.join(&Options::default())?.client()?).scan(5, 9000)?;
    assert!(entries.into_iter().eq((5..8000).map(|key| (key, !key))));
    Ok(())
}
