//! FUSE requests, which must get sound replies and stay inside the store.
#![no_main]

#[path = "../../devices/virtio-fs-dpc/tests/fuse/guest.rs"]
#[allow(dead_code, reason = "the example tests use the rest")]
mod guest;

use std::fs;
use std::os::unix::fs::symlink;
use std::sync::Arc;

use arbitrary::{Result, Unstructured};
use cxlpod_store::Store;
use cxlpod_virtio_fs_dpc::fuse::Caching;
use fuse_abi::os::fuse_opcode::*;
use tempfile::TempDir;

use guest::{Guest, frame, unframe};

/// With a slash, so that the fuzzer cannot write it into the store and read it back.
const SECRET: &[u8] = b"top/drawer";
const NAMES: [&str; 6] = ["file", "link", "new", "..", "../secret", "user.k"];

/// A request, and the room for its reply.
fn request(input: &mut Unstructured) -> Result<(Vec<u8>, usize)> {
    // These three could fill or stall the disk, with no need to be malformed.
    let costly = [FUSE_FALLOCATE, FUSE_SYNCFS, FUSE_FSYNC].map(|opcode| opcode as u32);
    let opcode = Some(input.int_in_range(0..=55)?).filter(|opcode| !costly.contains(opcode));
    let mut args = Vec::new();
    for _ in 0..input.int_in_range(0..=13)? {
        match input.int_in_range(0..=3)? {
            0 => args.extend(input.choose(&NAMES)?.bytes().chain([0])),
            // Without a slash, no name can mean a file that the test has not made.
            1 => args.extend(input.bytes(4)?.iter().filter(|&&byte| byte != b'/')),
            _ => args.extend(input.int_in_range(0..=4u64)?.to_le_bytes()),
        }
    }
    let mut bytes = frame(opcode.unwrap_or(0), input.int_in_range(0..=5)?, &[&args]);
    let (mut room, odd) = (8192, input.arbitrary::<u8>()?);
    match input.int_in_range(0..=15)? {
        13 => bytes[usize::from(odd % 4)] = odd,
        14 => bytes.truncate(odd.into()),
        15 => room = odd.into(),
        _ => {}
    }
    Ok((bytes, room))
}

libfuzzer_sys::fuzz_target!(|input: &[u8]| {
    let outer = TempDir::new().unwrap();
    let (dir, secret) = (outer.path().join("store"), outer.path().join("secret"));
    fs::create_dir(&dir).unwrap();
    fs::write(&secret, SECRET).unwrap();
    fs::write(dir.join("file"), "contents").unwrap();
    symlink(&secret, dir.join("link")).unwrap();
    let mut guest = Guest::new(&Arc::new(Store::open(&dir).unwrap()), Caching::Off);
    guest.lookup("file").unwrap();
    guest.lookup("link").unwrap();

    let mut input = Unstructured::new(input);
    while !input.is_empty()
        && let Ok((request, room)) = request(&mut input)
    {
        let reply = guest.exchange(&request, room);
        assert!(reply.len() <= room);
        if !reply.is_empty()
            && let Ok(body) = unframe(&reply)
        {
            assert!(body.windows(SECRET.len()).all(|bytes| bytes != SECRET));
        }
    }
    assert_eq!(fs::read(&secret).unwrap(), SECRET);
    assert_eq!(fs::read_dir(outer.path()).unwrap().count(), 2);
});
