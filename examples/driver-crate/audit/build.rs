fn main() {
    println!("cargo::rustc-link-arg-tests=-Wl,--no-pie,-Theadcrash.ld");
}
