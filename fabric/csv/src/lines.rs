//! Lines that end in LF, CRLF or CR.

use std::borrow::Cow;
use std::io::{self, Read};

use crate::decode::{self, Stream};

const MAX_LINE_BYTES: usize = 1 << 16;
/// Titles and a header are among this many lines.
pub const MAX_PREAMBLE: u64 = 100;

/// Why there is no next line.
#[derive(Debug, thiserror::Error)]
pub enum Error {
    /// The file could not be read or decompressed.
    #[error(transparent)]
    Read(#[from] io::Error),
    /// The line has this number.
    #[error("it is longer than {MAX_LINE_BYTES} bytes")]
    TooLong(u64),
}

/// A file, and the line that has been read last.
pub struct Lines<'a> {
    source: Stream<'a>,
    line: Vec<u8>,
    number: u64,
    follows_cr: bool,
}

impl<'a> Lines<'a> {
    /// `source` is UTF-8 or UTF-16, plain or compressed.
    pub fn new(source: impl Read + 'a) -> Result<Self, Error> {
        Ok(Self {
            source: decode::text(source)?,
            line: Vec::new(),
            number: 0,
            follows_cr: false,
        })
    }

    /// Returns whether there was another line.
    #[inline]
    pub fn advance(&mut self) -> Result<bool, Error> {
        self.line.clear();
        self.number += 1;
        loop {
            let bytes = self.source.fill_buf()?;
            if bytes.is_empty() {
                return Ok(!self.line.is_empty());
            }
            if std::mem::take(&mut self.follows_cr) && bytes[0] == b'\n' {
                self.source.consume(1);
                continue;
            }
            let end = memchr::memchr2(b'\n', b'\r', bytes);
            let length = end.unwrap_or(bytes.len());
            self.line.extend_from_slice(&bytes[..length]);
            self.follows_cr = bytes.get(length) == Some(&b'\r');
            self.source.consume(length + usize::from(end.is_some()));
            if self.line.len() > MAX_LINE_BYTES {
                return Err(Error::TooLong(self.number));
            }
            if end.is_some() {
                return Ok(true);
            }
        }
    }

    /// From 1, as in an editor.
    pub fn number(&self) -> u64 {
        self.number
    }

    /// A byte that is not UTF-8 is taken for Latin-1, so that two keys which differ in it still do.
    #[inline]
    pub fn text(&self) -> Cow<'_, str> {
        if let Ok(text) = str::from_utf8(&self.line) {
            return text.into();
        }
        let characters = self.line.utf8_chunks().flat_map(|chunk| {
            let others = chunk.invalid().iter().copied().map(char::from);
            chunk.valid().chars().chain(others)
        });
        characters.collect()
    }
}
