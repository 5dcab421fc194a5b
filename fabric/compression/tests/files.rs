//! What may and may not be at the end of a file.

use std::io::{self, Read, Write};

use cxlpod_compression::{Gzip, Zstd};
use flate2::{Compression, write::GzEncoder};
use ruzstd::encoding::{CompressionLevel, compress_to_vec};

#[test]
fn only_another_member_or_zeros_may_follow_a_gzip_member() {
    let mut encoder = GzEncoder::new(Vec::new(), Compression::fast());
    encoder.write_all(b"text").unwrap();
    let member = encoder.finish().unwrap();
    let read = |end: &[u8]| io::read_to_string(Gzip::new(member.as_slice().chain(end))).ok();
    assert_eq!(read(&member).unwrap(), "texttext");
    assert_eq!(read(&[0; 512]).unwrap(), "text");
    for end in [&b"words"[..], b"\0\0words", &member[..1], &member[..12]] {
        assert_eq!(read(end), None, "{end:?}");
    }
}

#[test]
fn a_zstd_frame_that_is_skipped_must_be_whole() {
    let frame = compress_to_vec(&b"text"[..], CompressionLevel::Fastest);
    let read = |end: &[u8]| io::read_to_string(Zstd::new(frame.as_slice().chain(end))).ok();
    let skipped = b"\x50\x2a\x4d\x18\x02\0\0\0hi";
    assert_eq!(read(skipped).unwrap(), "text");
    assert!((1..skipped.len()).all(|len| read(&skipped[..len]).is_none()));
}
