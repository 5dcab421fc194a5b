//! Requests that no kernel would send.

use std::fs;
use std::os::unix::fs::symlink;
use std::sync::Arc;

use cxlpod_store::{Errno, Store};
use cxlpod_virtio_fs_dpc::fuse::Caching;
use fuse_abi::os::fuse_opcode::*;
use proptest::collection::vec;
use proptest::prelude::*;
use proptest::sample::select;
use proptest::test_runner::RngSeed;
use tempfile::TempDir;
use zerocopy::IntoBytes;

use crate::guest::{Guest, ROOT, frame, store, unframe};

#[test]
fn broken_framing_is_an_error() {
    let (_dir, store) = store();
    let mut guest = Guest::new(&store, Caching::Off);
    let mut lookup = |args: &[u8]| guest.call(FUSE_LOOKUP, ROOT, &[args]);
    assert_eq!(lookup(b"unterminated"), Err(Errno::INVAL));
    assert_eq!(lookup(&[b'x'; 300]), Err(Errno::NAMETOOLONG));
    assert_eq!(guest.call(FUSE_READ, ROOT, &[&[0; 39]]), Err(Errno::INVAL));
    guest.tell(FUSE_BATCH_FORGET, 0, &[[u32::MAX, 0].as_bytes()]);

    let statfs = frame(FUSE_STATFS as u32, ROOT, &[]);
    assert_eq!(guest.exchange(&statfs[..39], 4096), []);
    assert_eq!(guest.exchange(&statfs, 15), []);
    assert_eq!(unframe(&guest.exchange(&statfs, 20)), Err(Errno::INVAL));
    let unknown = guest.exchange(&frame(8191, ROOT, &[]), 4096);
    assert_eq!(unframe(&unknown), Err(Errno::NOSYS));
}

/// A piece of an argument list. Small numbers and likely names get past the first checks.
fn piece() -> impl Strategy<Value = Vec<u8>> {
    let names = [
        "file\0",
        "link\0",
        "new\0",
        "..\0",
        "../secret\0",
        "user.k\0",
    ];
    prop_oneof![
        4 => (0..5u64).prop_map(|number| number.as_bytes().to_vec()),
        2 => select(names.to_vec()).prop_map(Vec::from),
        1 => Just(vec![0xff; 8]),
        1 => vec(any::<u8>(), 0..24),
    ]
}

/// A request, perhaps with a wrong length or cut short, and the room for its reply.
fn request() -> impl Strategy<Value = (Vec<u8>, usize)> {
    // These three could fill or stall the disk, with no need to be malformed.
    let costly = [FUSE_FALLOCATE, FUSE_SYNCFS, FUSE_FSYNC].map(|opcode| opcode as u32);
    let opcode = (0..56u32).prop_filter("costly", move |opcode| !costly.contains(opcode));
    let length = prop::option::weighted(0.1, prop_oneof![0..100u32, any::<u32>()]);
    let cut = prop::option::weighted(0.1, 1..100usize);
    let room = prop_oneof![1 => 0..200usize, 3 => Just(8192)];
    (opcode, 0..5u64, vec(piece(), 0..14), length, cut, room).prop_map(
        |(opcode, node, pieces, length, cut, room)| {
            let mut bytes = frame(opcode, node, &[&pieces.concat()]);
            if let Some(length) = length {
                bytes[..4].copy_from_slice(length.as_bytes());
            }
            bytes.truncate(cut.unwrap_or(usize::MAX));
            (bytes, room)
        },
    )
}

proptest! {
    #![proptest_config(ProptestConfig {
        cases: 200,
        rng_seed: RngSeed::Fixed(0xc71),
        failure_persistence: None,
        ..ProptestConfig::default()
    })]

    #[test]
    fn any_requests_get_sound_replies_and_stay_in_the_store(requests in vec(request(), 1..60)) {
        let outer = TempDir::new().unwrap();
        let (dir, secret) = (outer.path().join("store"), outer.path().join("secret"));
        fs::create_dir(&dir).unwrap();
        fs::write(&secret, "classified").unwrap();
        fs::write(dir.join("file"), "contents").unwrap();
        symlink(&secret, dir.join("link")).unwrap();
        let store = Arc::new(Store::open(&dir).unwrap());
        let [mut guest, mut bystander] = [(); 2].map(|()| Guest::new(&store, Caching::Off));
        let file = bystander.lookup("file").unwrap().nodeid;
        guest.lookup("file").unwrap();
        guest.lookup("link").unwrap();

        for (request, room) in requests {
            let reply = guest.exchange(&request, room);
            prop_assert!(reply.len() <= room);
            if !reply.is_empty() && let Ok(body) = unframe(&reply) {
                prop_assert!(!body.windows(10).any(|bytes| bytes == b"classified"));
            }
        }
        prop_assert!(bystander.getattr(file).is_ok());
        prop_assert_eq!(fs::read(&secret).unwrap(), b"classified");
        prop_assert_eq!(fs::read_dir(outer.path()).unwrap().count(), 2);
    }
}
