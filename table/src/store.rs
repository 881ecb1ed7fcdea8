//! The places where a lake can be: a folder, or a prefix on S3.

mod direct;
mod disk;
mod new_file;
mod parquet_file;
mod s3;

pub(crate) use disk::Disk;
pub use new_file::NewFile;
pub use parquet_file::ParquetFile;
pub use s3::open_s3;

/// Whether `location` is a URL and not the path of a folder.
pub fn is_url(location: &str) -> bool {
    let scheme = |text: &str| text.len() > 1 && text.bytes().all(|byte| byte.is_ascii_alphanumeric());
    location.split_once("://").is_some_and(|(before, _)| scheme(before))
}

/// The folder that `location` names, as an absolute path, unless it is a URL of something else.
pub fn folder_of(location: &str) -> Option<std::io::Result<std::path::PathBuf>> {
    if !is_url(location) {
        return Some(std::path::absolute(location));
    }
    let url = url::Url::parse(location).ok().filter(|url| url.scheme() == "file")?;
    url.to_file_path().ok().map(Ok)
}
