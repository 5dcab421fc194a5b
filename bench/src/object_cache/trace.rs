//! Traces in Twitter's format: `timestamp,key,key size,value size,client,operation,TTL`.

use std::collections::HashMap;
use std::fs::File;
use std::io::{BufRead, BufReader, Read};
use std::path::Path;

use csv_core::{Reader, ReaderBuilder};
use cxlpod_object_cache::MAX_OBJECT_SIZE;
use cxlpod_sim::without_zstd;

use super::workload::{Request, padded};
use crate::error::TraceError;

const LONGEST_LINE: u64 = 4096;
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
    source: Box<dyn BufRead>,
    splitter: Splitter,
    lines: u64,
    has_requests: bool,
}

impl Trace {
    pub fn open(path: &Path) -> Result<Self, TraceError> {
        Self::new(BufReader::new(File::open(path)?))
    }

    fn new(source: impl BufRead + 'static) -> Result<Self, TraceError> {
        Ok(Self {
            source: without_zstd(Box::new(source))?,
            splitter: Splitter::new(),
            lines: 0,
            has_requests: false,
        })
    }

    /// Reads on for `most` requests or 1 GiB of objects. Returns nothing at the end.
    pub fn next_part(&mut self, most: usize) -> Result<Option<Part>, TraceError> {
        let (mut part, mut objects) = (Part::default(), HashMap::new());
        let (mut line, mut bytes) = (Vec::new(), 0);
        while part.requests.len() < most && bytes < MOST_BYTES && self.next_line(&mut line)? {
            let text = line.strip_prefix("\u{feff}".as_bytes());
            let text = text.unwrap_or(&line).trim_ascii();
            let is_heading =
                !self.has_requests && text.to_ascii_lowercase().starts_with(b"timestamp,");
            if text.is_empty() || is_heading {
                continue;
            }
            let (key, size, is_write) =
                request(&mut self.splitter, text).map_err(|fault| self.bad_line(fault))?;
            let object = *objects.entry(key.to_vec()).or_insert_with(|| {
                part.sizes.push(0);
                part.sizes.len() as u32 - 1
            });
            let known = &mut part.sizes[object as usize];
            bytes += size.saturating_sub(*known);
            *known = size.max(*known);
            part.requests.push(Request { object, is_write });
            self.has_requests = true;
        }
        match self.has_requests {
            true => Ok((!objects.is_empty()).then_some(part)),
            false => Err(TraceError::Empty),
        }
    }

    fn next_line(&mut self, line: &mut Vec<u8>) -> Result<bool, TraceError> {
        line.clear();
        self.lines += 1;
        let mut source = self.source.by_ref().take(LONGEST_LINE);
        match source.read_until(b'\n', line)? as u64 {
            LONGEST_LINE => Err(self.bad_line(format!(
                "it has {LONGEST_LINE} bytes or more before an LF or CRLF"
            ))),
            length => Ok(length > 0),
        }
    }

    fn bad_line(&self, fault: String) -> TraceError {
        let number = self.lines;
        TraceError::BadLine { number, fault }
    }
}

/// Splits lines at their commas. The format has no quoting.
struct Splitter {
    reader: Reader,
    /// A line without its commas.
    text: Vec<u8>,
    /// Where each field ends in `text`.
    ends: Vec<usize>,
}

impl Splitter {
    fn new() -> Self {
        let mut reader = ReaderBuilder::new().quoting(false).build();
        // It would drop a BOM from its first input, and so move the ends of that line's fields.
        reader.read_record(b"\n", &mut [0], &mut [0]);
        Self {
            reader,
            text: vec![0; LONGEST_LINE as usize],
            ends: vec![0; LONGEST_LINE as usize + 1],
        }
    }

    /// The seven fields. Commas beyond six are part of the key.
    fn fields<'a>(&mut self, line: &'a [u8]) -> Option<[&'a [u8]; 7]> {
        let Self { reader, text, ends } = self;
        let (.., count) = reader.read_record(line, text, ends);
        reader.read_record(b"\n", text, &mut ends[count..]);
        let comma = |index: usize| ends[index] + index;
        let after_key = count.checked_sub(5).filter(|&index| index > 0)?;
        let mut start = 0;
        Some(std::array::from_fn(|field| {
            let end = comma(if field == 0 { 0 } else { after_key + field - 1 });
            line[std::mem::replace(&mut start, end + 1)..end].trim_ascii()
        }))
    }
}

/// The key, the object's size, and whether it is written.
fn request<'a>(splitter: &mut Splitter, line: &'a [u8]) -> Result<(&'a [u8], usize, bool), String> {
    if line.contains(&b'\r') || line.contains(&0) {
        return Err("save the trace as UTF-8, with LF or CRLF at the ends of lines".into());
    }
    let Some([time, key, key_size, value_size, _client, operation, ttl]) = splitter.fields(line)
    else {
        return Err("expected timestamp,key,key size,value size,client,operation,TTL".into());
    };
    let number = |name, field| {
        let text = String::from_utf8_lossy(field);
        let parsed = text.parse::<u64>();
        parsed.map_err(|_| format!("the {name} {text:?} is not a whole number"))
    };
    number("timestamp", time)?;
    number("TTL", ttl)?;
    let size = number("key size", key_size)?.saturating_add(number("value size", value_size)?);
    if size > MAX_OBJECT_SIZE as u64 {
        return Err(format!(
            "an object of {size} bytes is above the limit of {MAX_OBJECT_SIZE}"
        ));
    }
    let operation = String::from_utf8_lossy(operation).to_lowercase();
    let is_write = WRITES.contains(&&*operation);
    if !is_write && !READS.contains(&&*operation) {
        return Err(format!("{operation:?} is not an operation"));
    }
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
        open(bytes).next_part(10).map(Option::unwrap)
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
            ("0,a,1,-1,7,get,0", "value size \"-1\""),
            ("0,a,1,2000000,7,get,0", "above the limit"),
            ("0,a,1,1,7,fetch,0", "\"fetch\""),
            (&CLEAN.replace('\n', "\r"), "LF or CRLF"),
            (&"x".repeat(5000), "4096 bytes"),
        ] {
            let message = read(format!("{CLEAN}\n{line}\n")).unwrap_err().to_string();
            assert!(
                message.starts_with("line 5: ") && message.contains(fault),
                "{message}"
            );
        }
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
