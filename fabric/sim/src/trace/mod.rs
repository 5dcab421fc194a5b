//! Reads a trace as a stream.

mod columns;
pub(crate) mod decode;
mod fields;

use std::io::Read;

use crate::{Access, Config, Error, Result};
use columns::{Columns, NAMES, is_blank};
use decode::Stream;
use fields::Splitter;

const MAX_LINE_BYTES: usize = 1 << 16;
/// The header is among this many lines.
const MAX_PREAMBLE: u64 = 100;

/// The accesses in a CSV file with the columns `host,core,op,address,gap`.
///
/// The file may be compressed with gzip or zstd, and may be as a spreadsheet saves it.
pub struct Trace<'a> {
    lines: Lines<'a>,
    splitter: Splitter,
    columns: Columns,
    hosts: usize,
    cores: usize,
    is_empty: bool,
    has_failed: bool,
}

impl<'a> Trace<'a> {
    /// Reads up to the header. The accesses must come from hosts and cores that `config` has.
    pub fn new(source: impl Read + 'a, config: &Config) -> Result<Self> {
        config.check()?;
        let mut lines = Lines {
            source: decode::text(source).map_err(Error::Read)?,
            line: Vec::new(),
            number: 0,
            follows_cr: false,
        };
        let mut splitter = Splitter::new();
        Ok(Self {
            columns: lines.header(&mut splitter)?,
            lines,
            splitter,
            hosts: config.hosts,
            cores: config.cores,
            is_empty: true,
            has_failed: false,
        })
    }

    fn read(&mut self) -> Result<Option<Access>> {
        while self.lines.advance()? {
            let (line, splitter) = (self.lines.text(), &mut self.splitter);
            match self.columns.parse(splitter, &line, self.hosts, self.cores) {
                _ if is_blank(&line) => {}
                Ok(access) => {
                    self.is_empty = false;
                    return Ok(Some(access));
                }
                Err(_) if self.columns.is_repeated_by(splitter, &line) => {}
                Err(cause) => return Err(self.lines.error(cause)),
            }
        }
        if self.is_empty {
            let cause = "the trace is empty: it has a header and no accesses";
            return Err(Error::Accesses(cause.into()));
        }
        Ok(None)
    }
}

/// It ends after the first error.
impl Iterator for Trace<'_> {
    type Item = Result<Access>;

    fn next(&mut self) -> Option<Self::Item> {
        if self.has_failed {
            return None;
        }
        let access = self.read();
        self.has_failed = access.is_err();
        access.transpose()
    }
}

/// Lines that end in LF, CRLF or CR.
struct Lines<'a> {
    source: Stream<'a>,
    line: Vec<u8>,
    number: u64,
    follows_cr: bool,
}

impl Lines<'_> {
    /// Returns whether there was another line.
    fn advance(&mut self) -> Result<bool> {
        self.line.clear();
        self.number += 1;
        loop {
            let bytes = self.source.fill_buf().map_err(Error::Read)?;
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
                return Err(self.error(format!("it is longer than {MAX_LINE_BYTES} bytes")));
            }
            if end.is_some() {
                return Ok(true);
            }
        }
    }

    /// Only a title or a spare column can be in another encoding, so nothing that counts is lost.
    fn text(&self) -> std::borrow::Cow<'_, str> {
        str::from_utf8(&self.line).map_or_else(|_| String::from_utf8_lossy(&self.line), Into::into)
    }

    fn error(&self, cause: String) -> Error {
        let number = self.number;
        Error::Line { number, cause }
    }

    fn header(&mut self, splitter: &mut Splitter) -> Result<Columns> {
        let (mut first_text, mut near_miss) = (None, None);
        while self.number < MAX_PREAMBLE && self.advance()? {
            let line = self.text();
            match Columns::of(splitter, &line) {
                Some(Ok(columns)) => return Ok(columns),
                Some(Err(cause)) => near_miss = Some(self.error(cause)),
                None if is_blank(&line) => {}
                None => first_text = first_text.or(Some(self.number)),
            }
        }
        Err(near_miss.unwrap_or_else(|| match first_text {
            None if self.number < MAX_PREAMBLE => Error::Accesses("the trace is empty".into()),
            _ => Error::Line {
                number: first_text.unwrap_or(1),
                cause: format!(
                    "the header {} is not here, nor in the first {MAX_PREAMBLE} lines",
                    NAMES.join(",")
                ),
            },
        }))
    }
}
