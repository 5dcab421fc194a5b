/* SPDX-License-Identifier: GPL-2.0 */
/*
 * Tracepoints for every message. A request that has no reply in the same task is
 * what that task waits for. FUSE's own opcodes are shown as numbers.
 */
#undef TRACE_SYSTEM
#define TRACE_SYSTEM dpc

#if !defined(DPC_TRACE_H) || defined(TRACE_HEADER_MULTI_READ)
#define DPC_TRACE_H

#include <linux/tracepoint.h>

#include "dpc.h"

DECLARE_EVENT_CLASS(dpc_message,
		    TP_PROTO(const struct dpc_request *request, int len),
		    TP_ARGS(request, len),
		    TP_STRUCT__entry(__field(u64, file)
				     __field(u32, opcode)
				     __field(int, len)),
		    TP_fast_assign(__entry->file = request->nodeid;
				   __entry->opcode = request->opcode;
				   __entry->len = len;),
		    TP_printk("%s file=%llu len=%d",
			      DPC_OP_NAME(__entry->opcode),
			      __entry->file, __entry->len)
);

DEFINE_EVENT(dpc_message, dpc_request,
	     TP_PROTO(const struct dpc_request *request, int len),
	     TP_ARGS(request, len)
);

/* A length below zero is an error. */
DEFINE_EVENT(dpc_message, dpc_reply,
	     TP_PROTO(const struct dpc_request *request, int len),
	     TP_ARGS(request, len)
);

TRACE_EVENT(dpc_notice,
	    TP_PROTO(const struct dpc_notice *notice, unsigned int count),
	    TP_ARGS(notice, count),
	    TP_STRUCT__entry(__field(u64, file)
			     __field(u32, kind)
			     __field(u32, round)
			     __field(u32, count)),
	    TP_fast_assign(__entry->file = notice->file;
			   __entry->kind = notice->kind;
			   __entry->round = notice->round;
			   __entry->count = count;),
	    TP_printk("%s file=%llu round=%u count=%u",
		      DPC_NOTICE_NAME(__entry->kind),
		      __entry->file, __entry->round, __entry->count)
);

#endif

#undef TRACE_INCLUDE_PATH
#define TRACE_INCLUDE_PATH .
#define TRACE_INCLUDE_FILE trace
#include <trace/define_trace.h>
