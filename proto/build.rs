//! Compiles the `.proto` files with protox, so that no `protoc` is needed.

use prost::Message;

fn main() -> Result<(), Box<dyn std::error::Error>> {
    println!("cargo:rerun-if-changed=ghlake");
    let files = ["shard", "jobs", "workers"].map(|name| format!("ghlake/v1/{name}.proto"));
    let descriptors = protox::compile(files, ["."])?;
    pbjson_build::Builder::new()
        .register_descriptors(&descriptors.encode_to_vec())?
        .ignore_unknown_fields()
        .ignore_unknown_enum_variants()
        .build(&[".ghlake"])?;
    tonic_prost_build::configure()
        .enum_attribute(".ghlake.v1.JobState", "#[non_exhaustive]")
        .enum_attribute(".ghlake.v1.Outcome", "#[non_exhaustive]")
        .enum_attribute("kind", "#[non_exhaustive]")
        .compile_fds(descriptors)?;
    Ok(())
}
