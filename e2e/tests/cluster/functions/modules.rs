//! Small WASI commands in WebAssembly's text format, so that the tests need no compiler.

/// `body` has the locals `$n`, `$at`, `$byte`, `$count` and `$out`. `$read` fills the page at
/// 65,536.
pub fn command(body: &str) -> Vec<u8> {
    let text = format!(
        r#"(module
        (import "wasi_snapshot_preview1" "fd_read" (func $fd_read (param i32 i32 i32 i32) (result i32)))
        (import "wasi_snapshot_preview1" "fd_write" (func $fd_write (param i32 i32 i32 i32) (result i32)))
        (import "wasi_snapshot_preview1" "poll_oneoff" (func $poll (param i32 i32 i32 i32) (result i32)))
        (import "wasi_snapshot_preview1" "path_open"
            (func $open (param i32 i32 i32 i32 i32 i64 i64 i32 i32) (result i32)))
        (import "wasi_snapshot_preview1" "proc_exit" (func $exit (param i32)))
        (import "wasi_snapshot_preview1" "random_get" (func $random (param i32 i32) (result i32)))
        (memory (export "memory") 8)
        (data (i32.const 256) "last words")
        (func $read (result i32)
            (i32.store (i32.const 0) (i32.const 65536))
            (i32.store (i32.const 4) (i32.const 65536))
            (drop (call $fd_read (i32.const 0) (i32.const 0) (i32.const 1) (i32.const 8)))
            (i32.load (i32.const 8)))
        (func $write (param $fd i32) (param $from i32) (param $len i32)
            (i32.store (i32.const 0) (local.get $from))
            (i32.store (i32.const 4) (local.get $len))
            (drop (call $fd_write (local.get $fd) (i32.const 0) (i32.const 1) (i32.const 8))))
        (func $deeper (call $deeper) (call $deeper))
        (func (export "_start") (local $n i32) (local $at i32) (local $byte i32) (local $count i32) (local $out i32)
            {body}))"#
    );
    wat::parse_str(text).unwrap()
}

/// Runs `step` on each `$byte`. It may store output at 131,072 + `$out`, and raise `$out`.
fn for_each_byte(step: &str, at_end: &str) -> Vec<u8> {
    command(&format!(
        "(block $end (loop $blocks
            (br_if $end (i32.eqz (local.tee $n (call $read))))
            (local.set $at (local.tee $out (i32.const 0)))
            (loop $bytes
                (local.set $byte (i32.load8_u offset=65536 (local.get $at)))
                {step}
                (br_if $bytes (i32.lt_u (local.tee $at (i32.add (local.get $at) (i32.const 1))) (local.get $n))))
            (call $write (i32.const 1) (i32.const 131072) (local.get $out))
            (br $blocks)))
        {at_end}"
    ))
}

fn map_bytes(expression: &str, at_end: &str) -> Vec<u8> {
    let step = format!(
        "(i32.store8 offset=131072 (local.get $out) {expression})
        (local.set $out (i32.add (local.get $out) (i32.const 1)))"
    );
    for_each_byte(&step, at_end)
}

/// Undoes itself, so it is a codec.
pub fn xor(mask: u8) -> Vec<u8> {
    map_bytes(&format!("(i32.xor (local.get $byte) (i32.const {mask}))"), "")
}

/// Loses the lowest bit, so it is no codec.
pub fn lossy() -> Vec<u8> {
    map_bytes("(i32.and (local.get $byte) (i32.const 254))", "")
}

/// Copies its input, and then fails.
pub fn fails_at_the_end() -> Vec<u8> {
    map_bytes("(local.get $byte)", "(call $exit (i32.const 3))")
}

/// Gives each line's length in four bytes, so any cut within a line shows.
pub fn line_lengths() -> Vec<u8> {
    for_each_byte(
        "(local.set $count (i32.add (local.get $count) (i32.const 1)))
        (if (i32.eq (local.get $byte) (i32.const 10)) (then
            (i32.store offset=131072 (local.get $out) (local.get $count))
            (local.set $out (i32.add (local.get $out) (i32.const 4)))
            (local.set $count (i32.const 0))))",
        "(i32.store (i32.const 16) (local.get $count))
        (if (local.get $count) (then (call $write (i32.const 1) (i32.const 16) (i32.const 4))))",
    )
}

/// Writes "last words" to stderr before `body`.
pub fn unruly(body: &str) -> Vec<u8> {
    command(&format!("(call $write (i32.const 2) (i32.const 256) (i32.const 10)) {body}"))
}
