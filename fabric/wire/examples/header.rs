//! Prints `guest/dpc/proto.h`.

fn main() {
    print!("{}", cxlpod_wire::header());
}
