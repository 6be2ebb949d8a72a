# Runs `homeward drill`. A drill that fails taints its resource, so the next apply runs it again.

resource "terraform_data" "drill" {
  count = var.drill == null ? 0 : 1

  input            = var.drill.id
  triggers_replace = var.drill

  # An interrupted Terraform kills this shell and closes its output. The subshell, which writes to a
  # file, lives on to restore the region.
  provisioner "local-exec" {
    command = <<-END
      as_expected() { "$DRILL_BIN" region expect --drained "$DRILL_DRAINED" --url "$DRILL_URL"; }

      # Otherwise the restore below could undo a drain of someone else's.
      as_expected || exit

      log=$(mktemp) || exit
      (
        trap : INT TERM
        "$DRILL_BIN" drill "$DRILL_REGION" --url "$DRILL_URL" --reason="$DRILL_REASON" \
          $${DRILL_MAX_RECOVERY:+"--max-recovery=$DRILL_MAX_RECOVERY"} $${DRILL_HOLD:+"--hold=$DRILL_HOLD"} \
          $${DRILL_SESSIONS:+"--sessions=$DRILL_SESSIONS"} $${DRILL_POLICY:+"--policy=$DRILL_POLICY"} && exit

        # A drill restores its region itself, unless it was killed or the restore was refused.
        as_expected >/dev/null 2>&1 ||
          "$DRILL_BIN" region restore "$DRILL_REGION" --url "$DRILL_URL" --reason="$DRILL_REASON" --wait --if-exists
        exit 1
      ) >"$log" 2>&1
      status=$?
      cat "$log"
      rm -f "$log"
      exit "$status"
    END

    environment = merge(local.environment, {
      for name, value in var.drill : "DRILL_${upper(name)}" => value == null ? "" : tostring(value)
    })
  }

  depends_on = [terraform_data.restore, terraform_data.drain, terraform_data.routing]
}
