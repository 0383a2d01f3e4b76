//! Generates the gRPC stubs with `protox`, so that no `protoc` need be installed.

fn main() -> Result<(), Box<dyn std::error::Error>> {
    println!("cargo:rerun-if-changed=windrow");
    Ok(tonic_prost_build::compile_fds(protox::compile(["windrow/v1/admin.proto"], ["."])?)?)
}
