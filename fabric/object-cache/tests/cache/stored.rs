//! Pools that earlier code has stored.

use std::fs;
use std::io::Read;
use std::time::Duration;

use cxlpod_object_cache::{Error, Layout, Link, Options, Pool, Record, Simulation, Tracking};

use crate::{clients, read_word, write_word};

/// What `eventful_pool` gave with the library of commit 9b94d20. Never make it anew.
const VERSION_1: &[u8] = include_bytes!("version-1.pool.zst");

const RECORDS: [Record; 2] = [Record::new(64, 32), Record::new(120, 32)];

fn layout() -> Layout {
    let mut layout = Layout::new(4096);
    (layout.nodes, layout.entries, layout.tracking) = (2, 16, Tracking::OwnerSets);
    layout
}

/// One node has left. The other died with a lock, in an update that it had logged and begun.
fn eventful_pool() -> Vec<u8> {
    let folder = tempfile::tempdir().unwrap();
    let path = folder.path().join("pool");
    let (pool, mut options) = (Pool::create(&path, &layout()).unwrap(), Options::default());
    options.link = Some(Link::RDMA);
    let [mut leaver, mut doomed] = clients(&pool, &options);
    let fill =
        |byte| move |values: &mut [&mut [u8]]| values.iter_mut().for_each(|it| it.fill(byte));
    let mut simulation = Simulation::default();
    simulation.spawn(move || {
        write_word(&mut leaver, 0, 7);
        (0..20).for_each(|_| assert_eq!(read_word(&mut leaver, 0), 7));
        leaver.fetch_add(8, 5).unwrap();
        leaver.update(&RECORDS, fill(1)).unwrap();
    });
    simulation.run_for(Duration::from_secs(1));
    simulation.spawn(move || {
        doomed.lock(16).unwrap();
        doomed.update(&RECORDS, fill(2)).unwrap();
    });
    simulation.run_for(Duration::from_micros(28));
    fs::read(path).unwrap()
}

fn version_1() -> Vec<u8> {
    let mut bytes = Vec::new();
    let mut decoder = ruzstd::decoding::StreamingDecoder::new(VERSION_1).unwrap();
    decoder.read_to_end(&mut bytes).unwrap();
    bytes
}

#[test]
fn version_1_opens_whole() {
    let file = tempfile::NamedTempFile::new().unwrap();
    fs::write(&file, version_1()).unwrap();
    let (pool, mut options) = (Pool::open(&file).unwrap(), Options::default());
    assert_eq!(pool.layout(), &layout());
    let [dead] = pool.nodes().try_into().unwrap();
    options.patience = Duration::ZERO;
    let [mut client] = clients(&pool, &options);
    assert_eq!(read_word(&mut client, 0), 7);
    assert_eq!(client.fetch_add(8, 1).unwrap(), 5);
    for blocked in [client.lock(16), client.load(RECORDS[0], &mut [0; 32])] {
        assert!(matches!(blocked, Err(Error::Timeout { node }) if node == dead));
    }
    client.recover(dead).unwrap();
    client.lock(16).unwrap();
    let values = client.update(&RECORDS, |values| values.concat());
    assert_eq!(values.unwrap(), [2; 64]);
}

#[test]
fn a_coherent_pool_is_still_written_as_version_1() {
    // The link model's clocks are in here. Their times follow its parameters, and not the format.
    let clocks = 192..448;
    let [now, then] = [eventful_pool(), version_1()].map(|mut pool| {
        for word in pool[clocks.clone()].as_chunks_mut().0 {
            *word = u64::from(*word != [0; 8]).to_le_bytes();
        }
        pool
    });
    assert!(now == then);
}
