-- Asks for the numbered files at random. The argument says how many there are.
local files

function init(arguments)
   files = tonumber(arguments[1])
   math.randomseed(tonumber(os.getenv("SEED")))
end

function request()
   return wrk.format("GET", "/" .. math.random(0, (files or 1) - 1))
end
