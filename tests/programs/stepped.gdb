# Steps one instruction at a time from the start of malloc until it has returned.
set debuginfod enabled off
break stepped
run
tbreak *malloc
continue
set $entry_sp = $sp
set $steps = 0
while $sp <= $entry_sp && $steps < 20000
  stepi
  set $steps = $steps + 1
end
if $sp > $entry_sp
  printf "malloc returned after %d steps\n", $steps
end
continue
