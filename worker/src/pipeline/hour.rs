//! One hour from spec to result: find it, see whether the work is done already, convert it, try again.

use std::sync::Arc;

use ghlake_proto::Hour;
use ghlake_proto::v1::{HourResult, HourSpec, Origin, Outcome};
use ghlake_table::layout::{self, Attempt};
use ghlake_table::{crash_point, now_ms, results};
use tokio::sync::mpsc;

use crate::error::Fault;
use crate::pipeline::stages::Pipeline;
use crate::runtime::resources::Resources;
use crate::shard::JobContext;
use crate::source::download::{Download, PIECE, Retries};
use crate::source::input::Body;
use crate::source::{Remote, Source};
use crate::{CONVERTER, Progress};

pub(crate) struct HourTask<'a> {
    pub job: &'a JobContext,
    pub hour: Hour,
    pub spec: &'a HourSpec,
    pub resources: &'a Arc<Resources>,
    pub progress: &'a Arc<Progress>,
}

impl HourTask<'_> {
    pub async fn run(&self) -> Result<HourResult, Fault> {
        if self.job.options.raw_only && !self.job.options.overwrite && self.has_raw().await? {
            return Ok(self.result(Outcome::Unchanged));
        }
        match &self.job.source {
            Source::Folder(folder) if folder.lacks(self.hour) => Ok(self.result(Outcome::Missing)),
            Source::Folder(folder) => {
                let (folder, hour) = (folder.clone(), self.hour);
                let found = tokio::task::spawn_blocking(move || folder.open(hour)).await??;
                let Some(found) = found else { return Ok(self.result(Outcome::Missing)) };
                match self.done_already(&found.etag).await? {
                    Some(result) => Ok(result),
                    None => self.convert(Body::File(found.file), found.etag).await,
                }
            }
            Source::Remote(remote) => {
                let mut retries = Retries::new(self.hour, &self.job.options, self.job.answered.clone());
                loop {
                    match self.download(remote, &retries).await {
                        Ok(result) => return Ok(result),
                        Err(fault) => retries.pause(fault).await?,
                    }
                }
            }
        }
    }

    async fn download(&self, remote: &Remote, retries: &Retries) -> Result<HourResult, Fault> {
        let download = Download { remote, retries, options: &self.job.options, progress: self.progress };
        let Some(response) = download.start().await? else { return Ok(self.result(Outcome::Missing)) };
        let etag = response.etag.clone();
        if let Some(result) = self.done_already(&etag).await? {
            return Ok(result);
        }
        let (pieces, arrived) = mpsc::channel((self.resources.block_size / 16 / PIECE).max(1));
        let pump = async {
            download.pump(response, pieces).await;
            std::future::pending().await
        };
        tokio::select! {
            result = self.convert(Body::Download(arrived), etag) => result,
            never = pump => never,
        }
    }

    /// The result that the lake has for these very bytes, as the loaded hour or as prepared work.
    async fn done_already(&self, etag: &str) -> Result<Option<HourResult>, Fault> {
        let JobContext { lake, options, source_name, .. } = self.job;
        if etag.is_empty() || options.raw_only || options.keep_raw && !self.has_raw().await? {
            return Ok(None);
        }
        if let Some(loaded) = Attempt::of_data_file(&self.spec.loaded_file)
            && results::load(lake, loaded).await?.and_then(|it| it.origin).is_some_and(|origin| origin.etag == etag)
        {
            return Ok(Some(self.result(Outcome::Unchanged)));
        }
        let attempts = results::attempts(lake, self.hour).await?;
        for attempt in attempts.into_iter().take_while(|attempt| attempt.began_ms() >= self.spec.not_before) {
            let Some(result) = results::load(lake, attempt).await? else { continue };
            let same_work = result.origin.as_ref().is_some_and(|it| it.etag == etag && it.source == *source_name)
                && (result.converter, result.compression_level) == (CONVERTER, options.zstd_level())
                && results::check_hour(&result) == Ok(self.hour);
            if same_work && lake.size(&attempt.data_path()).await? == result.files.first().map(|file| file.size) {
                return Ok(Some(HourResult { reused: true, ..result }));
            }
        }
        Ok(None)
    }

    async fn convert(&self, body: Body, etag: String) -> Result<HourResult, Fault> {
        let JobContext { lake, options, source_name, .. } = self.job;
        // A slow clock must not make work that is stale as soon as it is done.
        let attempt = Attempt::new(self.hour, now_ms().max(self.spec.not_before));
        let pipeline = Pipeline { lake, attempt, options, resources: self.resources, progress: self.progress };
        let converted = pipeline.run(body).await?;
        let (bytes, inflated_bytes) = (converted.bytes, converted.inflated_bytes);
        let result = HourResult {
            files: converted.file.into_iter().collect(),
            counts: Some(converted.counts),
            origin: Some(Origin { source: source_name.clone(), etag, bytes, inflated_bytes }),
            converter: CONVERTER,
            compression_level: options.zstd_level(),
            ..self.result(if options.raw_only { Outcome::Mirrored } else { Outcome::Prepared })
        };
        if !options.raw_only {
            crash_point("after-data");
            results::store(lake, attempt, &result).await?;
            crash_point("after-result");
        }
        Ok(result)
    }

    async fn has_raw(&self) -> Result<bool, Fault> {
        Ok(self.job.lake.size(&layout::raw_path(self.hour)).await?.is_some())
    }

    fn result(&self, outcome: Outcome) -> HourResult {
        HourResult { hour: self.spec.hour.clone(), outcome: outcome.into(), ..Default::default() }
    }
}
