//! `include_dir!` does not tell Cargo when a file is added to a folder that it embeds.

fn main() {
    println!("cargo::rerun-if-changed=console/site");
    println!("cargo::rerun-if-changed=plugins/templates");
}
