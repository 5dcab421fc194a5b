//! From a file's bytes to UTF-8: compression and encoding, each told by the first bytes.

use std::io::{self, BufRead, BufReader, Cursor, Read};

use cxlpod_compression::{Gzip, Zstd, is_gzip, is_zstd};

/// Text, or what is yet to be decoded.
pub type Stream<'a> = Box<dyn BufRead + 'a>;

/// What `source` holds as UTF-8, if it is that or UTF-16, plain or compressed. A BOM is kept.
pub fn text<'a>(source: impl Read + 'a) -> io::Result<Stream<'a>> {
    let (magic, source) = peek(buffered(source))?;
    let unsupported = |what| {
        let cause = format!("it is {what}; give CSV text, plain or compressed with gzip or zstd");
        Err(io::Error::other(cause))
    };
    let plain = match magic[..] {
        _ if is_gzip(&magic) => buffered(Gzip::new(source)),
        [0xfd, b'7', b'z', b'X'] => return unsupported("compressed with xz"),
        [b'B', b'Z', b'h', b'1'..=b'9'] => return unsupported("compressed with bzip2"),
        [b'P', b'K', 3, 4] => return unsupported("a zip archive or a workbook"),
        _ => without_zstd(source)?,
    };
    let (start, source) = peek(plain)?;
    let unit = match start[..] {
        [0xff, 0xfe, ..] | [1..=127, 0, 1..=127, 0] => u16::from_le_bytes,
        [0xfe, 0xff, ..] | [0, 1..=127, 0, 1..=127] => u16::from_be_bytes,
        _ => return Ok(source),
    };
    let ready = Cursor::default();
    Ok(buffered(Utf16 {
        source,
        unit,
        ready,
    }))
}

/// What `source` holds if it is compressed with zstd, and otherwise its own bytes.
pub fn without_zstd(source: Stream<'_>) -> io::Result<Stream<'_>> {
    let (magic, source) = peek(source)?;
    Ok(match is_zstd(&magic) {
        true => buffered(Zstd::new(source)),
        false => source,
    })
}

fn buffered<'a>(source: impl Read + 'a) -> Stream<'a> {
    Box::new(BufReader::with_capacity(1 << 16, source))
}

/// The first four bytes, and the stream with them put back.
fn peek(mut source: Stream<'_>) -> io::Result<(Vec<u8>, Stream<'_>)> {
    let mut start = Vec::new();
    source.by_ref().take(4).read_to_end(&mut start)?;
    Ok((start.clone(), Box::new(Cursor::new(start).chain(source))))
}

/// UTF-16 as UTF-8. Half a surrogate pair becomes U+FFFD, since no value has one.
struct Utf16<'a> {
    source: Stream<'a>,
    unit: fn([u8; 2]) -> u16,
    ready: Cursor<String>,
}

impl Read for Utf16<'_> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        if self.ready.fill_buf()?.is_empty() {
            let mut bytes = Vec::new();
            self.source.by_ref().take(1 << 16).read_to_end(&mut bytes)?;
            let (pairs, []) = bytes.as_chunks() else {
                return Err(io::Error::other("the UTF-16 text is cut short"));
            };
            let units: Vec<_> = pairs.iter().copied().map(self.unit).collect();
            self.ready = Cursor::new(String::from_utf16_lossy(&units));
        }
        self.ready.read(buffer)
    }
}
