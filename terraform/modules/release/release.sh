#!/usr/bin/env bash
# Rolls one region after the other, and stops at the first that does not come up.
# Each line of RELEASE_REGIONS has a region's name, AWS region, cluster, service and task definition.
set -euo pipefail

readonly pause=${RELEASE_POLL_SECONDS:-10}
# ECS may not list a deployment at once. One that stays unlisted for this many polls was replaced.
readonly unlisted_polls=6

stop() {
  echo "The release stopped in $name: $1. No later region was touched." >&2
  exit 1
}

ecs() {
  AWS_PAGER='' aws ecs "$@" --region "$aws_region" --cluster "$cluster" --output text </dev/null
}

# Prints the ID of a deployment of the task definition, and starts one unless it is under way or done.
deploy() {
  local primary="deployments[?status=='PRIMARY'] | [0]" found id running state
  found=$(ecs describe-services --services "$service" --query "services[0].$primary.[id, taskDefinition, rolloutState]") || return
  read -r id running state <<<"$found"
  if [[ $running == "$task_definition" && $state != FAILED ]]; then
    echo "$id"
  else
    ecs update-service --service "$service" --task-definition "$task_definition" --force-new-deployment \
      --query "service.$primary.id"
  fi
}

# Follows the deployment and not the service, which is steady again after a rollback.
await() {
  local deadline=$((SECONDS + RELEASE_TIMEOUT_SECONDS)) unlisted=0 state
  while true; do
    state=$(ecs describe-services --services "$service" --query "services[0].deployments[?id=='$1'] | [0].rolloutState") ||
      state=UNKNOWN
    case $state in
      COMPLETED) return ;;
      FAILED) stop "its new nodes did not come up, and ECS goes back to the old ones" ;;
      None) ((++unlisted < unlisted_polls)) || stop "ECS rolled the deployment back, or another replaced it" ;;
    esac
    if ((SECONDS >= deadline)); then
      [ "$state" != UNKNOWN ] || stop "ECS cannot be asked, so it is not known how the deployment went"
      stop "it was not done in $RELEASE_TIMEOUT_SECONDS s, and ECS is still trying"
    fi
    sleep "$pause"
  done
}

command -v aws >/dev/null || {
  echo "A release needs the AWS CLI on the PATH." >&2
  exit 1
}

while read -r name aws_region cluster service task_definition; do
  echo "$name: deploying $task_definition"
  deployment=$(deploy) || stop "the call to ECS failed"
  await "$deployment"
  echo "$name: done"
done <<<"$RELEASE_REGIONS"
