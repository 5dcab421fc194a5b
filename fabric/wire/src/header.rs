//! The definitions as C.

use crate::define::{Constant, Message, Struct};
use crate::{memory, notices, requests};

const PREAMBLE: &str = "\
/* SPDX-License-Identifier: GPL-2.0 */
/*
 * The wire format between a node and the server. Generated from fabric/wire,
 * whose lib.rs says how: do not edit.
 *
 * A request and its reply have FUSE's headers, and names and attributes use
 * FUSE's own opcodes. Those below add pages, sizes and locks. The header's
 * nodeid is the file. Its argument follows, and then its batch.
 *
 * A frame is a 32-bit number for a page of some node's RAM: the node times
 * frames_per_node, plus the page's offset in that RAM.
 *
 * READ, CLAIM, WRITE, LOCK_SIZE, TRUNCATE, ALLOCATE and SYNC may wait for other
 * nodes. They may wait for the store too, as may ATTACH, WRITE_BACK, MERGE, LEASE,
 * CHECK_SPACE, USED and FUSE's requests. All others are answered at once.
 *
 * READ, CLAIM, WRITE and MERGE fail with EAGAIN during a truncation or a reload,
 * whose handler needs a lock that their sender holds. READ and CLAIM also do after
 * a wait of a second or two, so that their program can be killed.
 */
#ifndef DPC_PROTO_H
#define DPC_PROTO_H

#include <linux/types.h>
";

/// The text of `guest/dpc/proto.h`.
pub fn header() -> String {
    let mut parts = vec![PREAMBLE.to_owned()];
    let constants = [memory::CONSTANTS, requests::CONSTANTS, notices::CONSTANTS];
    parts.extend(constants.map(|constants| constants.iter().map(define).collect()));
    parts.extend(numbers("dpc_opcode", "DPC_OP", requests::MESSAGES));
    parts.extend(numbers("dpc_notice_kind", "DPC_NOTICE", notices::MESSAGES));
    let structs = [memory::STRUCTS, requests::STRUCTS, notices::STRUCTS];
    parts.extend(structs.into_iter().flatten().map(declare));
    parts.push("#endif\n".to_owned());
    parts.join("\n")
}

/// Each line starts with a space, as those of a doc comment do.
fn comment(indent: &str, lines: &[&str]) -> String {
    match lines {
        [] => String::new(),
        [line] => format!("{indent}/*{line} */\n"),
        lines => {
            let lines = lines.iter().map(|line| format!("{indent} *{line}\n"));
            format!("{indent}/*\n{}{indent} */\n", lines.collect::<String>())
        }
    }
}

fn define(constant: &Constant) -> String {
    let value = match (constant.value, constant.bytes) {
        (value @ ..=0xffff, _) => value.to_string(),
        (value, 8) => format!("{value:#x}ULL"),
        (value, _) => format!("{value:#x}U"),
    };
    let comment = comment("", constant.doc);
    format!("{comment}#define DPC_{} {value}\n", constant.name)
}

/// An enum, and a macro with which a tracepoint prints its names.
fn numbers(name: &str, prefix: &str, messages: &[Message]) -> [String; 2] {
    let member = |message: &Message| {
        let arg = message.arg.map(|arg| format!(" Argument: {arg}."));
        let batch = message.batch;
        let batch = batch.map(|(item, limit)| format!(" Batch: up to DPC_{limit} of {item}."));
        let lines = arg.iter().chain(&batch).map(String::as_str);
        let lines: Vec<_> = lines.chain(message.doc.iter().copied()).collect();
        let (comment, Message { name, number, .. }) = (comment("\t", &lines), message);
        format!("{comment}\t{prefix}_{name} = {number},\n")
    };
    let row = |Message { name, number, .. }: &Message| format!("\t{{ {number}, \"{name}\" }}");
    let members: String = messages.iter().map(member).collect();
    let rows = messages.iter().map(row).collect::<Vec<_>>().join(", \\\n");
    [
        format!("enum {name} {{\n{members}}};\n"),
        format!("#define {prefix}_NAME(number) __print_symbolic(number, \\\n{rows})\n"),
    ]
}

fn declare(definition: &Struct) -> String {
    let fields = definition.fields.iter().map(|field| {
        let length = field.length.map(|length| format!("[DPC_{length}]"));
        let (comment, length) = (comment("\t", field.doc), length.unwrap_or_default());
        format!("{comment}\t{} {}{length};\n", field.c_type, field.name)
    });
    let (comment, fields) = (comment("", definition.doc), fields.collect::<String>());
    format!("{comment}{} {{\n{fields}}};\n", definition.name)
}
