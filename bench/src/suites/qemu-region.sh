#!/bin/sh
# Makes a region of QEMU's type-3 device, and puts its DAX device where a pod has its pool.
set -e
cd /sys/bus/cxl/devices
region=$(cat decoder0.0/create_ram_region)
echo "$region" >decoder0.0/create_ram_region
decoder=$(basename endpoint*/decoder*.0)
size=$(cat mem0/ram/size)
echo ram >"$decoder/mode"
echo "$size" >"$decoder/dpa_size"
echo 256 >"$region/interleave_granularity"
echo 1 >"$region/interleave_ways"
echo "$size" >"$region/size"
echo "$decoder" >"$region/target0"
echo 1 >"$region/commit"
echo "$region" >../drivers/cxl_region/bind
dax=$(basename /sys/bus/dax/devices/dax*)
echo "$dax" >/sys/bus/dax/drivers/device_dax/new_id
mkdir -p /dev/cxlpod
ln -s "/dev/$dax" /dev/cxlpod/pool
