//! Lets `dlsym` find the simulator's own `getrandom`.

fn main() {
    println!("cargo::rustc-link-arg-bin=berth-simulate=-Wl,--export-dynamic-symbol=getrandom");
}
