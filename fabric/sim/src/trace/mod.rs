//! Reads a trace as a stream.

mod columns;

use std::io::Read;

use cxlpod_csv::{Lines, MAX_PREAMBLE, Splitter, is_blank};

use crate::{Access, Config, Error, Result};
use columns::{Columns, NAMES};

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
        let mut lines = Lines::new(source).map_err(unreadable)?;
        let mut splitter = Splitter::default();
        Ok(Self {
            columns: header(&mut lines, &mut splitter)?,
            lines,
            splitter,
            hosts: config.hosts,
            cores: config.cores,
            is_empty: true,
            has_failed: false,
        })
    }

    fn read(&mut self) -> Result<Option<Access>> {
        while self.lines.advance().map_err(unreadable)? {
            let (line, splitter) = (self.lines.text(), &mut self.splitter);
            match self.columns.parse(splitter, &line, self.hosts, self.cores) {
                _ if is_blank(&line) => {}
                Ok(access) => {
                    self.is_empty = false;
                    return Ok(Some(access));
                }
                Err(_) if self.columns.is_repeated_by(splitter, &line) => {}
                Err(cause) => return Err(bad_line(&self.lines, cause)),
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

fn header(lines: &mut Lines<'_>, splitter: &mut Splitter) -> Result<Columns> {
    let (mut first_text, mut near_miss) = (None, None);
    while lines.number() < MAX_PREAMBLE && lines.advance().map_err(unreadable)? {
        let line = lines.text();
        match Columns::of(splitter, &line) {
            Some(Ok(columns)) => return Ok(columns),
            Some(Err(cause)) => near_miss = Some(bad_line(lines, cause)),
            None if is_blank(&line) => {}
            None => first_text = first_text.or(Some(lines.number())),
        }
    }
    Err(near_miss.unwrap_or_else(|| match first_text {
        None if lines.number() < MAX_PREAMBLE => Error::Accesses("the trace is empty".into()),
        _ => Error::Line {
            number: first_text.unwrap_or(1),
            cause: format!(
                "the header {} is not here, nor in the first {MAX_PREAMBLE} lines",
                NAMES.join(",")
            ),
        },
    }))
}

fn bad_line(lines: &Lines<'_>, cause: String) -> Error {
    let number = lines.number();
    Error::Line { number, cause }
}

fn unreadable(error: cxlpod_csv::Error) -> Error {
    match error {
        cxlpod_csv::Error::Read(cause) => Error::Read(cause),
        cxlpod_csv::Error::TooLong(number) => Error::Line {
            number,
            cause: error.to_string(),
        },
    }
}
