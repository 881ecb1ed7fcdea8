//! Lets a query be cancelled promptly. DataFusion gives way after a fixed number of batches from its sources,
//! but a join or an unnest can work for hours on those. So those give way by the clock.

use std::fmt;
use std::sync::Arc;
use std::time::{Duration, Instant};

use datafusion::common::tree_node::{Transformed, TreeNode, TreeNodeRecursion};
use datafusion::error::Result;
use datafusion::execution::{SendableRecordBatchStream, TaskContext};
use datafusion::physical_expr::PhysicalExpr;
use datafusion::physical_plan::stream::RecordBatchStreamAdapter;
use datafusion::physical_plan::unnest::UnnestExec;
use datafusion::physical_plan::{DisplayAs, DisplayFormatType, ExecutionPlan, PlanProperties};
use futures::StreamExt;

const SLICE: Duration = Duration::from_millis(20);

type Plan = Arc<dyn ExecutionPlan>;

/// `plan`, with a pause at the inputs and the output of each operator that multiplies rows.
pub(super) fn interruptible(plan: Plan) -> Result<Plan> {
    let pausing = |node: Plan| -> Plan { Arc::new(YieldExec(node)) };
    let wrap = |node: Plan| {
        if node.children().len() < 2 && !node.is::<UnnestExec>() {
            return Ok(Transformed::no(node));
        }
        Ok(node.map_children(|input| Ok(Transformed::yes(pausing(input))))?.update_data(pausing))
    };
    Ok(plan.transform_up(wrap)?.data)
}

#[derive(Debug)]
struct YieldExec(Plan);

impl ExecutionPlan for YieldExec {
    fn name(&self) -> &str {
        "YieldExec"
    }

    fn properties(&self) -> &Arc<PlanProperties> {
        self.0.properties()
    }

    fn children(&self) -> Vec<&Plan> {
        vec![&self.0]
    }

    fn with_new_children(self: Arc<Self>, mut children: Vec<Plan>) -> Result<Plan> {
        Ok(children.pop().map_or(self, |child| Arc::new(YieldExec(child))))
    }

    fn apply_expressions(
        &self,
        _: &mut dyn FnMut(&Arc<dyn PhysicalExpr>) -> Result<TreeNodeRecursion>,
    ) -> Result<TreeNodeRecursion> {
        Ok(TreeNodeRecursion::Continue)
    }

    fn execute(&self, partition: usize, context: Arc<TaskContext>) -> Result<SendableRecordBatchStream> {
        let mut yielded = Instant::now();
        let batches = self.0.execute(partition, context)?.then(move |batch| {
            let due = yielded.elapsed() > SLICE;
            if due {
                yielded = Instant::now();
            }
            async move {
                if due {
                    tokio::task::yield_now().await;
                }
                batch
            }
        });
        Ok(Box::pin(RecordBatchStreamAdapter::new(self.schema(), batches)))
    }
}

impl DisplayAs for YieldExec {
    fn fmt_as(&self, _: DisplayFormatType, f: &mut fmt::Formatter) -> fmt::Result {
        f.write_str(self.name())
    }
}
