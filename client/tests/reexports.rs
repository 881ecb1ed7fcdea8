//! A program can name the types in the client's signatures without depending on `ghlake-proto` or `arrow`.

use ghlake_client::{
    Batches, Client, Counts, Error, Failure, Follow, Hour, HourError, HourRange, Job, Options, Progress, RecordBatch,
    SchemaRef, Span,
};

#[test]
fn the_types_in_signatures_are_reexported() {
    async fn follow(client: &Client) -> Result<Job, Error> {
        client.follow(Hour::FIRST, Options::default(), Follow::default()).await
    }
    async fn first_batch(mut batches: Batches) -> Option<Result<RecordBatch, Error>> {
        futures::StreamExt::next(&mut batches).await
    }
    let _ = (follow, first_batch);
    let _: fn(&Batches) -> SchemaRef = Batches::schema;
    let _: Result<HourRange, HourError> = HourRange::parse("2016", None);
}

#[test]
fn the_types_of_a_jobs_fields_are_reexported() {
    let job = Job::default();
    let _: Option<Span> = job.hours;
    let _: Option<Progress> = job.progress;
    let _: Option<Counts> = job.counts;
    let _: Vec<Failure> = job.failures;
    let _: Option<Follow> = job.follow;
}
