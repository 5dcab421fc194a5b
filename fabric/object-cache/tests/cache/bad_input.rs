//! Each mistake has its error, and damages nothing.

use std::fs;

use cxlpod_object_cache::{Error::*, MAX_OBJECT_SIZE};
use cxlpod_object_cache::{Object, Options, Pool, Record, Strategy, Write};

use crate::{DATA_BYTES, clients, layout, pool, read_word, write_word};

macro_rules! refused {
    ($call:expr, $error:pat) => {
        let error = $call.err();
        assert!(matches!(error, Some($error)), "{error:?}");
    };
}

#[test]
fn bad_accesses_are_refused_whole() {
    let mut options = Options::default();
    options.cache_bytes = 100_000;
    let [mut client] = clients(&pool(Strategy::Adaptive), &options);
    write_word(&mut client, 0, 7);
    let (good, large) = (Write::new(0, &[1; 8]), vec![1; MAX_OBJECT_SIZE + 8]);
    let mut after_a_good_one = |bad| client.write_batch(&[good, bad]);
    refused!(
        after_a_good_one(Write::new(DATA_BYTES - 8, &[1; 16])),
        OutsidePool { .. }
    );
    refused!(
        after_a_good_one(Write::new(u64::MAX - 7, &[1; 16])),
        OutsidePool { .. }
    );
    refused!(after_a_good_one(Write::new(4, &[1; 8])), Misaligned { .. });
    refused!(after_a_good_one(Write::new(0, &[])), Misaligned { .. });
    refused!(after_a_good_one(Write::new(0, &large)), TooLarge { .. });
    refused!(
        after_a_good_one(Write::new(0, &large[8..])),
        CacheFull { .. }
    );
    refused!(
        after_a_good_one(good.within(Object::new(8, 8))),
        OutsideObject { .. }
    );
    refused!(client.fetch_add(DATA_BYTES, 1), OutsidePool { .. });
    refused!(client.lock(0), NotALock { address: 0 });
    refused!(client.unlock(0), NotHeld { address: 0 });
    refused!(client.recover(3.into()), Invalid(_));

    let mut update = |records: &[_]| client.update(records, |values| values[0].fill(1));
    refused!(
        update(&[Record::new(64, 8), Record::new(88, 8)]),
        Invalid(_)
    );
    refused!(update(&[Record::new(64, 65_536)]), UpdateTooLarge { .. });
    refused!(update(&[Record::new(64, usize::MAX)]), TooLarge { .. });
    refused!(
        update(&[Record::new(DATA_BYTES - 24, 8)]),
        OutsidePool { .. }
    );
    update(&[Record::new(64, 65_504)]).unwrap();
    refused!(client.load(Record::new(64, 8), &mut [0; 16]), Invalid(_));
    let wrong_size = Record::new(64, 8);
    refused!(client.load(wrong_size, &mut [0; 8]), Invalid(_));
    refused!(client.update(&[wrong_size], |_| ()), Invalid(_));
    assert_eq!(read_word(&mut client, 0), 7);
}

#[test]
fn places_and_clients_run_out_and_come_back() {
    let (pool, options) = (pool(Strategy::Adaptive), Options::default());
    let [node, leaver, _third, _fourth] = [(); 4].map(|()| pool.join(&options).unwrap());
    refused!(pool.join(&options), TooManyNodes { nodes: 4 });
    drop(leaver);
    pool.join(&options).unwrap();
    let mut clients: Vec<_> = (0..64).map(|_| node.client().unwrap()).collect();
    refused!(node.client(), TooManyClients);
    clients.remove(20);
    node.client().unwrap();
}

#[test]
fn a_file_that_is_not_this_versions_pool_is_left_alone() {
    let folder = tempfile::tempdir().unwrap();
    let (path, mut layout) = (folder.path().join("pool"), layout(Strategy::Always));
    (layout.nodes, layout.data_bytes) = (65, 8);
    refused!(Pool::create(&path, &layout), Invalid(_));
    refused!(Pool::open(&path), File { .. });
    layout.nodes = 1;
    Pool::create(&path, &layout).unwrap();
    refused!(Pool::create(&path, &layout), File { .. });
    assert_eq!(Pool::open(&path).unwrap().layout(), &layout);

    let good = fs::read(&path).unwrap();
    let open = |bytes: &[u8]| {
        fs::write(&path, bytes).unwrap();
        let pool = Pool::open(&path);
        assert!(fs::read(&path).unwrap() == bytes);
        pool
    };
    let with_byte = |at: usize, byte| [&good[..at], &[byte], &good[at + 1..]].concat();
    refused!(open(&with_byte(8, 2)), Version { found: 2 });
    for at in [0, 24, 40, 56] {
        refused!(open(&with_byte(at, 200)), NotAPool(_));
    }
    refused!(open(&good[..4096]), PoolTooSmall { size: 4096, .. });
    refused!(open(&good[..5]), NotAPool(_));
    refused!(open(&[]), NotAPool(_));
    refused!(Pool::open("/dev/zero"), File { .. });
}
