//! The members of a gzip file, one after the other.

use std::io::{self, BufRead, Read};

use flate2::bufread::GzDecoder;

/// Whether a file with this `start` is compressed with gzip.
pub fn is_gzip(start: &[u8]) -> bool {
    start.starts_with(b"\x1f\x8b")
}

/// The plain contents of a gzip file. Zeros may follow it, as they do when it was written in blocks.
pub struct Gzip<R> {
    /// None after the last.
    member: Option<GzDecoder<R>>,
}

impl<R: BufRead> Gzip<R> {
    /// `source` is at the start of the file.
    pub fn new(source: R) -> Self {
        let member = Some(GzDecoder::new(source));
        Self { member }
    }
}

impl<R: BufRead> Read for Gzip<R> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        while let Some(member) = &mut self.member {
            let len = member.read(buffer)?;
            if len > 0 || buffer.is_empty() {
                return Ok(len);
            }
            let is_last = has_only_padding(member.get_mut())?;
            let ended = self.member.take().filter(|_| !is_last);
            self.member = ended.map(|ended| GzDecoder::new(ended.into_inner()));
        }
        Ok(0)
    }
}

/// Whether nothing but zeros is left. If the next byte is not a zero, it stays unread.
fn has_only_padding(source: &mut impl BufRead) -> io::Result<bool> {
    if source.fill_buf()?.first().is_some_and(|&byte| byte != 0) {
        return Ok(false);
    }
    match source.bytes().find(|byte| !matches!(byte, Ok(0))) {
        None => Ok(true),
        Some(Ok(_)) => Err(io::Error::other("other data follows the gzip data")),
        Some(Err(error)) => Err(error),
    }
}
