//! Traces in Twitter's format: `timestamp,key,key size,value size,client,operation,TTL`.

use std::collections::HashMap;
use std::fs::File;
use std::io::Read;
use std::path::Path;

use cxlpod_csv::{
    Lines, MAX_PREAMBLE, SEPARATORS, Splitter, is_blank, number, quoted, without_empty_fields,
};
use cxlpod_object_cache::MAX_OBJECT_SIZE;

use super::workload::{Request, padded};
use crate::error::TraceError;

const EXPECTED: &str = "expected timestamp,key,key size,value size,client,operation,TTL";
const MOST_BYTES: usize = 1 << 30;
const READS: [&str; 2] = ["get", "gets"];
const WRITES: [&str; 9] = [
    "set", "add", "replace", "cas", "append", "prepend", "delete", "incr", "decr",
];

/// Consecutive requests. Each key is an object of the largest size that the key has in them.
#[derive(Debug, Default, PartialEq)]
pub struct Part {
    pub sizes: Vec<usize>,
    pub requests: Vec<Request>,
}

/// A trace that is read once, from front to back.
pub struct Trace {
    lines: Lines<'static>,
    /// Which of `SEPARATORS`, from the first request on.
    separator: Option<usize>,
}

impl Trace {
    pub fn open(path: &Path) -> Result<Self, TraceError> {
        Self::new(File::open(path)?)
    }

    fn new(source: impl Read + 'static) -> Result<Self, TraceError> {
        Ok(Self {
            lines: Lines::new(source).map_err(unreadable)?,
            separator: None,
        })
    }

    /// Reads on for `most` requests or 1 GiB of objects. Returns nothing at the end.
    pub fn next_part(&mut self, most: usize) -> Result<Option<Part>, TraceError> {
        let (mut part, mut objects, mut bytes) = (Part::default(), HashMap::new(), 0);
        let mut first_title = None;
        while part.requests.len() < most
            && bytes < MOST_BYTES
            && self.lines.advance().map_err(unreadable)?
        {
            let (line, number) = (self.lines.text(), self.lines.number());
            let line = without_empty_fields(&line);
            if is_blank(line) || is_header(line) {
                continue;
            }
            let bad_line = |fault| TraceError::BadLine { number, fault };
            self.separator = self.separator.or_else(|| separator_of(line));
            let Some(separator) = self.separator else {
                first_title.get_or_insert(bad_line(EXPECTED.into()));
                match number < MAX_PREAMBLE {
                    true => continue,
                    false => break,
                }
            };
            let (key, size, is_write) = request(line, separator).map_err(bad_line)?;
            let object = *objects.entry(key.to_owned()).or_insert_with(|| {
                part.sizes.push(0);
                part.sizes.len() as u32 - 1
            });
            let known = &mut part.sizes[object as usize];
            bytes += size.saturating_sub(*known);
            *known = size.max(*known);
            part.requests.push(Request { object, is_write });
        }
        match self.separator {
            Some(_) => Ok((!objects.is_empty()).then_some(part)),
            None => Err(first_title.unwrap_or(TraceError::Empty)),
        }
    }
}

fn unreadable(error: cxlpod_csv::Error) -> TraceError {
    match error {
        cxlpod_csv::Error::Read(cause) => cause.into(),
        cxlpod_csv::Error::TooLong(number) => TraceError::BadLine {
            number,
            fault: error.to_string(),
        },
    }
}

/// The format has none, but people add one. It comes again where two files were joined.
fn is_header(line: &str) -> bool {
    const FIRST: &str = "timestamp";
    let start = line
        .trim_start_matches(['\u{feff}', '"'])
        .get(..FIRST.len());
    start.is_some_and(|start| start.eq_ignore_ascii_case(FIRST))
}

/// The separator of a line that is meant as a request, since it ends in an operation and one more
/// field, or has a timestamp and most of the rest. Before the first, any other line is a title.
fn separator_of(line: &str) -> Option<usize> {
    let find = |is_it: &dyn Fn(usize) -> Option<bool>| {
        (0..SEPARATORS.len()).find(|&separator| is_it(separator) == Some(true))
    };
    let has_operation = |separator| {
        let [.., operation, _] = Splitter::around_text::<4>(line, separator)?;
        Some(is_write(operation).is_some())
    };
    let has_timestamp = |separator| {
        let [time, ..] = Splitter::around_text::<4>(line, separator)?;
        Some(number("timestamp", time).is_ok())
    };
    find(&has_operation).or_else(|| find(&has_timestamp))
}

fn is_write(operation: &str) -> Option<bool> {
    let is_among = |names: &[&str]| names.iter().any(|it| it.eq_ignore_ascii_case(operation));
    (is_among(&READS).then_some(false)).or_else(|| is_among(&WRITES).then_some(true))
}

/// The key, the object's size, and whether it is written.
fn request(line: &str, separator: usize) -> Result<(&str, usize, bool), String> {
    let [time, key, key_size, value_size, _client, operation, ttl] =
        Splitter::around_text(line, separator).ok_or(EXPECTED)?;
    number("timestamp", time)?;
    number("TTL", ttl)?;
    let size = number("key size", key_size)?.saturating_add(number("value size", value_size)?);
    if size > MAX_OBJECT_SIZE as u64 {
        return Err(format!(
            "an object of {size} bytes is above the limit of {MAX_OBJECT_SIZE}"
        ));
    }
    let unknown = || format!("{} is not an operation", quoted(operation));
    let is_write = is_write(operation).ok_or_else(unknown)?;
    Ok((key, padded(size as usize), is_write))
}

#[cfg(test)]
mod tests {
    use ruzstd::encoding::{CompressionLevel, compress_to_vec};

    use super::*;

    const CLEAN: &str = "0,a,1,0,7,get,0\n0,b,c,3,90,7,add,60\n1,a,1,30,8,set,60\n";

    fn open(bytes: impl AsRef<[u8]>) -> Trace {
        Trace::new(std::io::Cursor::new(bytes.as_ref().to_vec())).unwrap()
    }

    fn read(bytes: impl AsRef<[u8]>) -> Result<Part, TraceError> {
        let mut trace = Trace::new(std::io::Cursor::new(bytes.as_ref().to_vec()))?;
        trace.next_part(10).map(Option::unwrap)
    }

    fn compressed(text: &str) -> Vec<u8> {
        compress_to_vec(text.as_bytes(), CompressionLevel::Fastest)
    }

    #[test]
    fn a_trace_reads_the_same_however_it_was_saved() {
        let clean = read(CLEAN).unwrap();
        let requests = [(0, false), (1, true), (0, true)];
        assert_eq!(clean.sizes, [32, 96]);
        assert_eq!(
            clean.requests,
            requests.map(|(object, is_write)| Request { object, is_write })
        );
        let skipped_frame = b"\x50\x2a\x4d\x18\x02\0\0\0hi".to_vec();
        for saved in [
            format!("\u{feff}{}", CLEAN.replace('\n', "\r\n \r\n")).into_bytes(),
            format!("Timestamp,key,ks,vs,client,op,ttl\n{}", CLEAN.trim_end()).into_bytes(),
            CLEAN.replace('\n', "\r").into_bytes(),
            CLEAN.replace(',', "\t").into_bytes(),
            format!(
                "Trace 7, of 2020\n{}",
                CLEAN.replace(',', ";").replace('\n', ";;\n")
            )
            .into_bytes(),
            format!("\"{}", CLEAN.replace(',', "\",\"").replace('\n', "\"\n\"")).into_bytes(),
            CLEAN.encode_utf16().flat_map(u16::to_le_bytes).collect(),
            compressed(CLEAN),
            [
                skipped_frame,
                compressed(&CLEAN[..20]),
                compressed(&CLEAN[20..]),
            ]
            .concat(),
        ] {
            assert_eq!(read(saved).unwrap(), clean);
        }
    }

    #[test]
    fn a_key_is_all_that_lies_between_the_other_fields() {
        let keys = [
            "a,b",
            "ab",
            "a,,b",
            "\"a",
            "\"a\"",
            "a",
            "",
            &",".repeat(4000),
            " a,b ",
        ];
        let lines = keys.map(|key| format!("0,{key},1,1,7,get,0\n"));
        let requests = read(lines.concat()).unwrap().requests;
        let objects = Vec::from_iter(requests.iter().map(|it| it.object));
        assert_eq!(objects, [0, 1, 2, 3, 4, 5, 6, 7, 0]);
        let latin = read(b"0,\xe8,1,1,7,get,0\n0,\xe9,1,1,7,get,0").unwrap();
        assert_eq!(latin.sizes.len(), 2);
    }

    #[test]
    fn a_long_trace_comes_in_parts_and_its_lines_count_on() {
        let mut trace = open(compressed(&CLEAN.repeat(4)));
        let lengths = [(); 3].map(|()| trace.next_part(10).unwrap().map(|it| it.requests.len()));
        assert_eq!(lengths, [Some(10), Some(2), None]);
        let mut trace = open(CLEAN.repeat(4) + "bad");
        trace.next_part(10).unwrap();
        let fault = trace.next_part(10);
        assert!(matches!(fault, Err(TraceError::BadLine { number: 13, .. })));
    }

    #[test]
    fn a_bad_line_is_named() {
        for (line, fault) in [
            ("0,a,1,1,7,get", "expected timestamp"),
            ("0,a,1,-1,7,get,0", "value size is \"-1\""),
            ("0,a,1,2000000,7,get,0", "above the limit"),
            ("0,a,1,1,7,fetch,0", "\"fetch\""),
            (&"x".repeat(70_000), "65536 bytes"),
        ] {
            let message = read(format!("{CLEAN}\n{line}\n")).unwrap_err().to_string();
            assert!(
                message.starts_with("line 5: ") && message.contains(fault),
                "{message}"
            );
        }
        // A first request with a fault in it is no title, and titles alone are no empty trace.
        for first in ["0,a,1,1,7,fetch,0\n", "O,a,1,1,7,get,0\n", "0,a,1,1,7\n"] {
            let fault = read(first.to_owned() + CLEAN);
            assert!(matches!(fault, Err(TraceError::BadLine { number: 1, .. })));
        }
        let fault = read("0 a 1 1 7 get 0").unwrap_err().to_string();
        assert_eq!(fault, format!("line 1: {EXPECTED}"));
        let mut wrong_checksum = compressed(CLEAN);
        *wrong_checksum.last_mut().unwrap() ^= 1;
        assert!(matches!(
            read(wrong_checksum),
            Err(TraceError::Unreadable(_))
        ));
        assert!(matches!(read("\n"), Err(TraceError::Empty)));
        assert!(matches!(
            read(&compressed(CLEAN)[..20]),
            Err(TraceError::Unreadable(_))
        ));
    }
}
