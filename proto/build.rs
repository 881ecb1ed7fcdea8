//! Generates Rust code from the `.proto` files. It uses protox, so that `protoc` need not be installed.

use prost::Message;

fn main() -> Result<(), Box<dyn std::error::Error>> {
    println!("cargo:rerun-if-changed=ghlake");
    let files = ["filter", "shard", "jobs", "workers"].map(|name| format!("ghlake/v1/{name}.proto"));
    let descriptors = protox::compile(files, ["."])?;
    // Later releases add fields and enum values. Reading their JSON must not fail, and neither must compiling a
    // `match` that was written for an earlier release.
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
