//! Generates the gRPC stubs with `protox`, so that no `protoc` need be installed.

use protox::prost::Message;

fn main() -> Result<(), Box<dyn std::error::Error>> {
    println!("cargo:rerun-if-changed=windrow");
    let admin = protox::compile(["windrow/v1/admin.proto"], ["."])?;
    std::fs::write(std::path::Path::new(&std::env::var("OUT_DIR")?).join("admin.bin"), admin.encode_to_vec())?;
    tonic_prost_build::compile_fds(admin)?;
    Ok(tonic_prost_build::configure().bytes(".").compile_fds(protox::compile(["windrow/v1/peer.proto"], ["."])?)?)
}
